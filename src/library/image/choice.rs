// SPDX-License-Identifier: GPL-2.0

//! Which entry of a listing the options mean.

use super::options::OpenOptions;
use crate::failure::{ErrorKind, Result};
use crate::scan::{holds_disk, Found};

/// Which entries will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Readable,
    Any,
}

/// The index of the entry, or `None` if nothing says which and there is none.
pub fn choose(found: &[Found], wish: &OpenOptions<'_>, choice: Choice) -> Result<Option<usize>> {
    let matching = |is_meant: &dyn Fn(&Found) -> bool| {
        let is_there = |it: &Found| wish.offset.is_none_or(|offset| offset == it.place.offset);
        Vec::from_iter((0..found.len()).filter(|&it| is_there(&found[it]) && is_meant(&found[it])))
    };
    let mut meant = match (wish.number, &wish.name) {
        (Some(number), _) if number.get() > found.len() => {
            let (number, count) = (number.get(), found.len());
            return Err(ErrorKind::NoSuchImage { number, count }.into());
        }
        (Some(number), _) => vec![number.get() - 1],
        (None, Some(name)) => {
            let named = [
                matching(&|it| it.is_called(name)),
                matching(&|it| it.is_within(name)),
            ];
            let named = named.into_iter().find(|it| !it.is_empty());
            named.ok_or_else(|| ErrorKind::NoSuchName(name.clone(), found.to_vec()))?
        }
        (None, None) => matching(&|it| !it.is_nested),
    };
    let listed = |meant: &[usize]| meant.iter().map(|&it| found[it].clone()).collect();
    // A disk image is listed only for want of a filesystem to read on its disk.
    let is_better = |it: &Found| match choice {
        Choice::Readable => it.is_readable(),
        Choice::Any => !holds_disk(it.format),
    };
    if meant.iter().any(|&it| is_better(&found[it])) {
        meant.retain(|&it| is_better(&found[it]));
    } else if choice == Choice::Readable && !meant.is_empty() {
        return Err(ErrorKind::Unread(listed(&meant)).into());
    }
    match meant[..] {
        [] => Ok(None),
        [index] => Ok(Some(index)),
        // All of them, so that their places in the list are their numbers.
        _ => Err(ErrorKind::Several(found.to_vec()).into()),
    }
}
