// SPDX-License-Identifier: GPL-2.0

//! The state of a search, and its limits.

use std::io::ErrorKind;
use std::sync::Arc;

use super::findings::{Found, Place, Remark};
use super::level::Level;
use super::listing::Listing;
use super::settings::Settings;
use super::trial::Trials;
use crate::format::{Error, Flow, Result, Volume};
use crate::source::{Budget, Device};

/// How many bytes are searched in all, for each byte of the file and beyond that; and how many are
/// decoded. zlib can shrink a disk to a thousandth.
const EXPANSION: u64 = 1024;
const ALLOWANCE: u64 = 256 << 20;

/// Disks, volumes and streams that stay open for an image in them, or that are costly to open.
const MAX_CONTAINERS: u32 = 256;
/// Partition tables and their like that are read. The search goes on without more.
const MAX_TABLES: u32 = 256;
const MAX_FOUND: usize = 4096;

/// What unwinds a search that a limit or the caller has ended.
const STOPPED: Error = Error::System(ErrorKind::Interrupted);

pub struct Search<'a> {
    pub(super) settings: &'a Settings<'a>,
    pub(super) trials: Trials,
    pub listing: Listing,
    pub(super) searched: Budget,
    pub(super) decoded: Arc<Budget>,
    pub(super) tables_left: u32,
    /// Whether what is found now counts as [nested](Found::is_nested).
    pub(super) is_nested: bool,
    /// Whether the search has gone on to the files of images.
    pub(super) is_in_files: bool,
    /// Whether a sparse image has taken the pieces of the settings.
    pub has_used_pieces: bool,
    /// How much of the file has been searched.
    done: u64,
    containers_left: u32,
    is_stopped: bool,
}

impl<'a> Search<'a> {
    pub fn new(file: &Device, settings: &'a Settings<'a>) -> Self {
        let sizes = settings
            .pieces
            .iter()
            .chain(settings.devices)
            .map(Device::size);
        let size = sizes.fold(file.size(), u64::saturating_add);
        let bytes = size.saturating_mul(EXPANSION).saturating_add(ALLOWANCE);
        Self {
            settings,
            trials: Trials::new(file, settings.devices, settings.options),
            listing: Listing::default(),
            searched: Budget::new(bytes),
            decoded: Arc::new(Budget::new(bytes)),
            tables_left: MAX_TABLES,
            is_nested: false,
            is_in_files: false,
            has_used_pieces: false,
            done: 0,
            containers_left: MAX_CONTAINERS,
            is_stopped: false,
        }
    }

    /// Does a part of the search, unless that has ended. A limit is no failure.
    pub(super) fn within_limits(&mut self, work: impl FnOnce(&mut Self) -> Result) -> Result {
        if self.is_stopped {
            return Ok(());
        }
        self.searched.enforce(true);
        self.decoded.enforce(true);
        let outcome = work(self);
        self.decoded.enforce(false);
        if self.searched.is_spent() || self.decoded.is_spent() {
            self.stop("it takes over 1024 times the file's size in decoding or searching");
        }
        outcome.or_else(|error| self.is_stopped.then_some(()).ok_or(error))
    }

    /// Ends the search, and gives the error that unwinds it.
    pub(super) fn stop(&mut self, reason: &str) -> Error {
        self.is_stopped = true;
        self.listing.remarks.push(Remark {
            place: Place::in_file(self.done),
            text: format!("the search ends here: {reason}"),
            is_loss: true,
        });
        STOPPED
    }

    /// Tells the caller that the search has reached `at`, and lets it end the search.
    pub(super) fn advance(&mut self, level: &Level, at: u64) -> Result {
        self.done = self.done.max(level.offset_in_file(at));
        self.is_stopped |= (self.settings.progress).is_some_and(|it| it(self.done) == Flow::Stop);
        (!self.is_stopped).then_some(()).ok_or(STOPPED)
    }

    /// Says why an image at `at` may have been missed. The files of an image are all there, whatever
    /// they hold, so among those that is no loss.
    pub(super) fn lose(&mut self, level: &Level, at: u64, text: impl FnOnce() -> String) {
        if !self.is_in_files {
            self.listing.remark(true, || (level.place(at..at), text()));
        }
    }

    /// Says what the user should know of the bytes at `at`.
    pub(super) fn note(&mut self, level: &Level, at: u64, text: impl FnOnce() -> String) {
        self.listing.remark(false, || (level.place(at..at), text()));
    }

    /// Turns what is wrong with a wrapper into a remark.
    pub(super) fn tolerate<T>(
        &mut self,
        level: &Level,
        at: u64,
        what: &str,
        result: Result<T>,
    ) -> Result<Option<T>> {
        match result {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Foreign) => {}
            Err(error) if error.is_permanent() => {
                self.lose(level, at, || format!("{what}: {error}"))
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// Counts one more container, or ends the search.
    pub(super) fn admit(&mut self) -> Result {
        let left = self.containers_left.checked_sub(1);
        self.containers_left = left.ok_or_else(|| self.stop("more than 256 containers"))?;
        Ok(())
    }

    pub(super) fn list(&mut self, found: Found, volume: Option<Volume>) -> Result {
        self.listing.add(found, volume);
        match self.listing.found.len() {
            MAX_FOUND.. => Err(self.stop("4096 images are listed")),
            _ => Ok(()),
        }
    }
}
