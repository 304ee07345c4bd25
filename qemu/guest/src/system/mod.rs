// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks, and all of this program's `unsafe`.
//!
//! | Module | Job |
//! |---|---|
//! | `file` | xattrs, advice, and a reader that gets killed |
//! | `kernel` | its log, its idle time, and the module |
//! | `loop_device` | loop devices |
//! | `mapping` | mapped files and pinned memory |
//! | `mount` | a mount that tells why it was refused |

#![allow(unsafe_code)]

mod file;
mod kernel;
mod loop_device;
mod mapping;
mod mount;

pub use file::{advise, kill_a_reader, xattrs};
pub use kernel::{idle_seconds, load_module, log, unload_module, KernelLog};
pub use loop_device::{make_loop_direct, Loop};
pub use mapping::Mapping;
pub use mount::Mount;

/// Makes the current directory the root of this thread alone.
pub fn chroot_thread() -> std::io::Result<()> {
    // SAFETY: The thread keeps its descriptors, and gets only a root and a directory of its own.
    if unsafe { libc::unshare(libc::CLONE_FS) } != 0 {
        return Err(std::io::Error::last_os_error());
    }
    Ok(rustix::process::chroot(c".")?)
}
