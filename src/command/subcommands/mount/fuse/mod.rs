// SPDX-License-Identifier: GPL-2.0

//! Mounting and serving through FUSE.
//!
//! | Module | Job |
//! |---|---|
//! | `wishes` | the options of a FUSE mount |
//! | `attach` | getting a descriptor of `/dev/fuse` that is mounted |
//! | `background` | leaving the terminal once the mount is ready |
//! | `ending` | unmounting at a signal, or when idle |

mod attach;
mod background;
mod ending;
mod wishes;

use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result};
use zrofs_image::fuse::Server;
use zrofs_image::{ImageReader, Notice, Observer};

use super::options::Options;
use crate::arguments::ImageArgs;
use crate::output::shown;
pub use attach::handed_device;
use background::Starter;
use ending::{Attachment, Signals};
pub use wishes::Manner;
use wishes::Wishes;

pub struct Request<'a> {
    pub choice: &'a ImageArgs,
    pub options: &'a Options,
    pub target: &'a Path,
    /// What `target` stands for, if it is no directory.
    pub handed: Option<OwnedFd>,
    pub manner: Manner,
    pub is_foreground: bool,
}

/// In the background, this returns only in the server: the first process ends when that is ready.
pub fn run(request: Request<'_>, image: ImageReader, ready: impl FnOnce()) -> Result<()> {
    let terminal = request.choice.terminal();
    let mut warn =
        |text: &dyn std::fmt::Display| terminal.notice(Notice::Warning(&text.to_string()));
    let name = request.choice.file_name().unwrap_or("-".into());
    let wishes = Wishes::parse(request.options, request.manner, &name, &mut warn)?;
    let inodes = image.inodes();
    if let Err(error) = inodes.volume.require_whole(inodes.source) {
        warn(&error);
    }
    inodes.volume.missing_devices(inodes.source, &mut warn);
    let server = Server::new(image, wishes.settings.clone())?;

    let starter = (!request.is_foreground).then(Starter::fork).transpose()?;
    let signals = Signals::hold(request.is_foreground);
    let (device, attachment) = match request.handed {
        Some(device) => (device, None),
        None => {
            let target = request.target.canonicalize()?;
            let device = attach::mount(&wishes, request.options, &target);
            let device =
                device.with_context(|| format!("cannot mount on {}", shown(request.target)))?;
            let attachment = Attachment::at(&target, &device);
            (device, attachment)
        }
    };
    keep_freed_memory();
    let (subject, is_foreground) = (shown(&name), request.is_foreground);
    let log = move |text: &str| match is_foreground {
        true => drop(writeln!(io::stderr(), "zrofs: {subject}: {text}")),
        false => background::log(&format!("{subject}: {text}")),
    };
    let ready = || {
        ready();
        if let Some(starter) = starter {
            starter.release();
        }
    };
    let idle = wishes.idle_limit.map(|limit| (limit, server.activity()));
    let outcome =
        (signals.watch(attachment.clone(), idle)).and_then(|()| server.run(device, ready, log));
    if let (Err(_), Some(attachment)) = (&outcome, attachment) {
        attachment.detach();
    }
    outcome.context("cannot serve it through FUSE")
}

/// glibc would give each decoded block back to the kernel, and fault the next one in page by page.
/// It would also keep a heap for each thread, each as large as it has ever been.
fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: These only tune the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
