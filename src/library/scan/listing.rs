// SPDX-License-Identifier: GPL-2.0

//! What a search has found so far.

use super::findings::{Found, Place, Remark};
use crate::format::Volume;

const MAX_REMARKS: usize = 16;

#[derive(Default)]
pub struct Listing {
    pub found: Vec<Found>,
    pub remarks: Vec<Remark>,
    /// The first image that zrofs reads, and its index, so that it need not be opened again.
    pub first: Option<(usize, Volume)>,
}

/// How long a listing was at some point.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    found: usize,
    remarks: usize,
}

impl Listing {
    pub fn add(&mut self, found: Found, volume: Option<Volume>) {
        if self.first.is_none() {
            self.first = volume.map(|volume| (self.found.len(), volume));
        }
        self.found.push(found);
    }

    /// Adds a remark, unless there are many. The last says so.
    pub fn remark(&mut self, is_loss: bool, make: impl FnOnce() -> (Place, String)) {
        if self.remarks.len() > MAX_REMARKS {
            self.remarks[MAX_REMARKS].is_loss |= is_loss;
            return;
        }
        let (place, mut text) = make();
        if self.remarks.len() == MAX_REMARKS {
            text += "; what else is passed over is not told";
        }
        self.remarks.push(Remark {
            place,
            text,
            is_loss,
        });
    }

    pub fn mark(&self) -> Mark {
        Mark {
            found: self.found.len(),
            remarks: self.remarks.len(),
        }
    }

    pub fn since(&self, mark: Mark) -> &[Found] {
        &self.found[mark.found..]
    }

    pub fn since_mut(&mut self, mark: Mark) -> &mut [Found] {
        &mut self.found[mark.found..]
    }

    /// Drops the images of other formats than this, if one is given.
    pub fn keep_only(&mut self, format: Option<&str>) {
        if let Some(format) = format {
            let first = self
                .first
                .take()
                .filter(|(index, _)| self.found[*index].format == format);
            self.first = first.map(|(index, volume)| {
                let before = self.found[..index].iter().filter(|it| it.format == format);
                (before.count(), volume)
            });
            self.found.retain(|it| it.format == format);
        }
    }

    /// Whether a remark after `mark` ends in `text`.
    pub fn has_remark_since(&self, mark: Mark, text: &str) -> bool {
        (self.remarks[mark.remarks..].iter()).any(|remark| remark.text.ends_with(text))
    }

    /// Takes out what has come after `mark`.
    pub fn split_off(&mut self, mark: Mark) -> Self {
        self.first.take_if(|(index, _)| *index >= mark.found);
        Self {
            found: self.found.split_off(mark.found),
            remarks: self.remarks.split_off(mark.remarks),
            first: None,
        }
    }

    /// Puts back what was split off.
    pub fn append(&mut self, mut rest: Self) {
        self.found.append(&mut rest.found);
        self.remarks.append(&mut rest.remarks);
    }

    /// Puts last what not every search lists or opens, so that the others keep their numbers.
    pub fn sort(&mut self) {
        let rank = |found: &Found| (found.is_nested, !found.is_readable());
        if let Some((index, _)) = &mut self.first {
            let own = (rank(&self.found[*index]), *index);
            let ranks = self.found.iter().map(rank).zip(0..);
            *index = ranks.filter(|&other| other < own).count();
        }
        self.found.sort_by_key(rank);
    }
}
