// SPDX-License-Identifier: GPL-2.0

//! A failure's errno and message, as the module gives them.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use fuser::Errno;

use crate::format::Error;

const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(5);

pub const CORRUPT: i32 = rustix::io::Errno::UCLEAN.raw_os_error();

/// Why a request fails.
pub enum Failure {
    /// An ordinary answer, which says nothing about the image.
    Plain(Errno),
    /// The inode with this number cannot be read.
    Image(u64, Error),
}

pub type Answer<T> = Result<T, Failure>;

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Plain(errno)
    }
}

/// For `map_err`.
pub fn in_inode(number: u64) -> impl Fn(Error) -> Failure {
    move |cause| Failure::Image(number, cause)
}

type Log = Box<dyn Fn(&str) + Send + Sync>;

pub struct Reporter {
    log: Log,
    /// When the current interval began, and how many messages it has had.
    recent: Mutex<(Instant, u32)>,
}

impl Reporter {
    pub fn new(log: Log) -> Self {
        let recent = Mutex::new((Instant::now(), 0));
        Self { log, recent }
    }

    pub fn errno(&self, failure: Failure) -> Errno {
        let (number, cause) = match failure {
            Failure::Plain(errno) => return errno,
            Failure::Image(number, cause) => (number, cause),
        };
        if self.has_room() {
            (self.log)(&format!("inode {number}: {cause}"));
        }
        match cause {
            Error::NoMemory => Errno::ENOMEM,
            Error::System(_) | Error::Truncated | Error::CutShort { .. } => Errno::EIO,
            Error::Unsupported(_) | Error::Unknown(..) | Error::Limit(_) => Errno::EOPNOTSUPP,
            _ => Errno::from_i32(CORRUPT),
        }
    }

    /// Programs know a bad block by `EIO`.
    pub fn errno_of_read(&self, failure: Failure) -> Errno {
        match self.errno(failure) {
            errno if errno.code() == CORRUPT => Errno::EIO,
            errno => errno,
        }
    }

    fn has_room(&self) -> bool {
        let mut recent = self.recent.lock().expect("a request panicked");
        if recent.0.elapsed() >= INTERVAL {
            *recent = (Instant::now(), 0);
        }
        recent.1 = recent.1.saturating_add(1);
        recent.1 <= BURST
    }
}
