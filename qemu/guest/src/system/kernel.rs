// SPDX-License-Identifier: GPL-2.0

//! The kernel as a whole.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use rustix::fs::{Mode, OFlags};
use rustix::system::{delete_module, finit_module};

/// The unit of /proc/stat, which is part of the kernel's ABI.
const USER_HZ: f64 = 100.0;

/// Writes a line to the kernel's log.
pub fn log(line: &str) -> io::Result<()> {
    fs::write("/dev/kmsg", format!("{line}\n"))
}

/// Reads the records of a log until there are no more.
pub(super) fn drain(mut source: &File) -> String {
    let (mut text, mut record) = (String::new(), [0; 2048]);
    while let Ok(len @ 1..) = source.read(&mut record) {
        text += &String::from_utf8_lossy(&record[..len]);
    }
    text
}

/// The kernel's log, from the moment that it was opened.
pub struct KernelLog(File);

impl KernelLog {
    pub fn open() -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::open("/dev/kmsg", flags, Mode::empty())?);
        file.seek(SeekFrom::End(0))?;
        Ok(Self(file))
    }

    pub fn news(&self) -> String {
        drain(&self.0)
    }
}

/// Idle and I/O wait time over all CPUs. The kernel clocks these, but only samples busy time.
pub fn idle_seconds() -> io::Result<f64> {
    let mut line = String::new();
    BufReader::new(File::open("/proc/stat")?).read_line(&mut line)?;
    let fields = line.split_whitespace().skip(4).take(2);
    let ticks: Result<f64, _> = fields.map(str::parse::<f64>).sum();
    Ok(ticks.map_err(io::Error::other)? / USER_HZ)
}

pub fn load_module() -> io::Result<()> {
    Ok(finit_module(File::open("/zrofs.ko")?, c"", 0)?)
}

pub fn unload_module() -> io::Result<()> {
    Ok(delete_module(c"zrofs", 0)?)
}
