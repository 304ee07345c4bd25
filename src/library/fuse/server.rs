// SPDX-License-Identifier: GPL-2.0

//! The threads of a mount, from the handshake to the unmount.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};

use super::content::Content;
use super::report::Reporter;
use super::requests::Requests;
use super::settings::Settings;
use super::tree::Tree;
use crate::failure::Result;
use crate::image::ImageReader;
use crate::parallel::cores;

/// As many as the module decodes on.
const MAX_THREADS: usize = 16;

/// A request may wait for the disk, so even one core has several threads that take them.
const MIN_LISTENERS: usize = 4;

/// A FUSE server of one image.
pub struct Server {
    image: ImageReader,
    tree: Tree,
    settings: Settings,
    activity: Activity,
}

/// Tells whether a [`Server`] is in use. What the kernel answers from its caches does not count.
#[derive(Clone)]
pub struct Activity(Arc<AtomicBool>);

impl Activity {
    /// Whether a request has come since the last call.
    pub fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

impl Server {
    /// Fails if the root cannot be read. It starts no thread, so the caller may still fork.
    pub fn new(image: ImageReader, settings: Settings) -> Result<Self> {
        image.inodes().source.expect_random_access();
        Ok(Self {
            tree: Tree::new(&image, &settings)?,
            image,
            settings,
            activity: Activity(Arc::default()),
        })
    }

    /// Tells whether it is in use.
    pub fn activity(&self) -> Activity {
        self.activity.clone()
    }

    /// Answers the requests on `device` until it is unmounted.
    ///
    /// `ready` is called once the kernel has accepted the server. `log` gets a line for each failure
    /// that is due to the image, up to ten in five seconds.
    pub fn run(
        self,
        device: OwnedFd,
        ready: impl FnOnce(),
        log: impl Fn(&str) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let Self {
            image, settings, ..
        } = self;
        let threads = settings.threads.map_or_else(cores, usize::from);
        let threads = threads.min(MAX_THREADS);
        let mut config = Config::default();
        config.n_threads = Some(threads.max(MIN_LISTENERS));
        // Without `allow_other` the kernel keeps the others out.
        let admitted = match settings.only_root_and_owner {
            true => SessionACL::RootAndOwner,
            false => SessionACL::All,
        };
        let requests = Requests {
            content: Content::new(image.clone(), threads, settings.cache_bytes),
            reporter: Reporter::new(Box::new(log)),
            tree: self.tree,
            is_active: self.activity.0,
            offered: fuser::InitFlags::empty(),
            image,
            settings,
        };
        let session = Session::from_fd(requests, device, admitted, config)?;
        ready();
        session.run()
    }
}
