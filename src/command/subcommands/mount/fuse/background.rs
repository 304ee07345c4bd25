// SPDX-License-Identifier: GPL-2.0

//! Leaving the terminal once the mount is ready.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process;

use rustix::process::{setsid, waitpid, Pid, WaitOptions};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

/// The server's line to the process that the user has started.
pub struct Starter {
    line: UnixStream,
    null: File,
}

impl Starter {
    /// Returns only in a new process. The old one ends with success when it is released, or else as
    /// the new one ends, which until then can print why.
    pub fn fork() -> io::Result<Self> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        let (mut waiting, line) = UnixStream::pair()?;
        // SAFETY: The command has no other thread, as opening an image leaves none behind.
        let child = unsafe { libc::fork() };
        if child < 0 {
            return Err(io::Error::last_os_error());
        }
        let Some(child) = Pid::from_raw(child) else {
            setsid()?;
            return Ok(Self { line, null });
        };
        drop(line);
        if waiting.read_exact(&mut [0]).is_ok() {
            process::exit(0);
        }
        let status = waitpid(Some(child), WaitOptions::empty())?;
        match status.and_then(|(_, status)| status.exit_status()) {
            Some(code @ 1..) => process::exit(code),
            _ => Err(io::Error::other("its FUSE server has ended early")),
        }
    }

    /// Lets go of all that would keep the user's pipes open or directory busy.
    pub fn release(mut self) {
        let _ = std::env::set_current_dir("/");
        let _ = [
            dup2_stdin(&self.null),
            dup2_stdout(&self.null),
            dup2_stderr(&self.null),
        ];
        // If the starter has been killed, the mount is still good.
        let _ = self.line.write_all(&[0]);
    }
}

/// Sends a line to the system's log.
pub fn log(text: &str) {
    if let Ok(text) = CString::new(text) {
        // SAFETY: The format takes one C string.
        unsafe {
            libc::syslog(
                libc::LOG_DAEMON | libc::LOG_ERR,
                c"%s".as_ptr(),
                text.as_ptr(),
            )
        };
    }
}
