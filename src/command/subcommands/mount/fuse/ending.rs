// SPDX-License-Identifier: GPL-2.0

//! Unmounting at a signal, or when idle.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, process, ptr, thread};

use zrofs_image::fuse::Activity;

use crate::mount_table;

/// Our own mount. Its directory may be moved, or may get another mount once ours has gone, so it is
/// known by its device number.
#[derive(Clone)]
pub struct Attachment {
    number: String,
    connection: Arc<OwnedFd>,
}

impl Attachment {
    /// The one that has just been made at `target`. Without `/proc` it cannot be told.
    pub fn at(target: &Path, device: &OwnedFd) -> Option<Self> {
        Some(Self {
            number: mount_table::top(&mount_table::read().ok()?, target)?
                .device
                .clone(),
            connection: Arc::new(device.try_clone().ok()?),
        })
    }

    /// After the unmount, another filesystem may get the number.
    fn is_connected(&self) -> bool {
        let mut wish = libc::pollfd {
            fd: self.connection.as_raw_fd(),
            events: 0,
            revents: 0,
        };
        // SAFETY: It is given one valid entry.
        unsafe { libc::poll(&mut wish, 1, 0) == 0 }
    }

    /// Takes it away wherever it is seen, bind mounts included.
    fn unmount(&self, is_lazy: bool) {
        let table = || mount_table::read().unwrap_or_default();
        for entry in table().iter().rev().filter(|it| it.device == self.number) {
            let is_on_top = mount_table::top(&table(), &entry.target)
                .is_some_and(|it| it.device == self.number);
            if is_on_top && self.is_connected() {
                // One that is busy is tried again later, and nothing can be done about another.
                let _ = entry.unmount(is_lazy);
            }
        }
    }

    pub fn detach(&self) {
        self.unmount(true);
    }
}

/// The signals that end a server. They are blocked, so one that comes while it mounts is not lost.
pub struct Signals(libc::sigset_t);

impl Signals {
    /// Call it before any thread starts. In the foreground a signal that is ignored stays so, as under
    /// `nohup`.
    pub fn hold(is_foreground: bool) -> Self {
        let mut set = MaybeUninit::uninit();
        // SAFETY: `sigemptyset` initialises the set. No handler of ours is installed.
        unsafe {
            libc::signal(libc::SIGPIPE, libc::SIG_IGN);
            libc::sigemptyset(set.as_mut_ptr());
            for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
                let previous = libc::signal(signal, libc::SIG_DFL);
                if previous == libc::SIG_IGN && is_foreground {
                    libc::signal(signal, previous);
                } else {
                    libc::sigaddset(set.as_mut_ptr(), signal);
                }
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), ptr::null_mut());
            Self(set.assume_init())
        }
    }

    /// Starts the threads that end the server. `idle` is how long it may go without a request.
    pub fn watch(
        self,
        attachment: Option<Attachment>,
        idle: Option<(Duration, Activity)>,
    ) -> io::Result<()> {
        if let Some((attachment, (limit, activity))) = attachment.clone().zip(idle) {
            thread::Builder::new().spawn(move || loop {
                thread::sleep(limit);
                // The kernel refuses while a file is open.
                if !activity.take() {
                    attachment.unmount(false);
                }
            })?;
        }
        thread::Builder::new().spawn(move || {
            // SAFETY: The set is valid, and there is room for the signal's number.
            unsafe { libc::sigwait(&self.0, &mut 0) };
            attachment.inspect(Attachment::detach);
            process::exit(0)
        })?;
        Ok(())
    }
}
