// SPDX-License-Identifier: GPL-2.0

//! Extracts every image of a file, nested ones too, each into a folder of its own.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use super::one::{write, Settings, Target};
use super::raw::extract_raw;
use super::report::{Outcome, Report};
use crate::failure::{ensure, ErrorKind, Locate, Result};
use crate::image::{explain, Input, OpenOptions};
use crate::observer::{go_on, Notice};
use crate::scan::{Found, Remark};
use crate::source::Device;

/// How many characters of an image's name go into that of its folder.
const NAME_MAX: usize = 60;

/// What has come of one image.
#[derive(Debug)]
pub struct Extracted {
    /// The image.
    pub found: Found,
    /// Its folder or its file, and how writing that went. It has none if zrofs does not read it.
    pub written: Option<(PathBuf, Result<Outcome>)>,
}

/// What has come of a file.
#[derive(Debug)]
#[must_use = "some images may have failed"]
pub struct Everything {
    /// In the order of a scan for [all](OpenOptions::all) images.
    pub images: Vec<Extracted>,
    /// What the search has passed over.
    pub remarks: Vec<Remark>,
}

/// Extracts each image in `file` into a folder under `directory` that has its name. With `raw`, it
/// writes the bytes of each to such a file instead, and does not look into them. An image that
/// fails does not stop the others.
pub fn extract_all(
    file: Device,
    options: &OpenOptions<'_>,
    directory: &Path,
    settings: &Settings,
    raw: bool,
) -> Result<Everything> {
    let (input, observer) = (Input::new(options, file)?, options.observer);
    input.with_search(None, true, |search| {
        let (mut images, mut taken) = (Vec::new(), HashSet::new());
        for index in 0.. {
            let Some(found) = search.listing.found.get(index).cloned() else {
                break;
            };
            go_on(observer)?;
            if options.format.is_some_and(|it| it != found.format) {
                search.enter_files(index, &|_| !raw).map_err(explain)?;
                continue;
            }
            if !found.is_readable() && !raw {
                observer.notice(Notice::Unread(&found));
                images.push(Extracted {
                    found,
                    written: None,
                });
                continue;
            }
            fs::create_dir_all(directory).at(directory)?;
            let path = directory.join(free_name(&found, &mut taken));
            observer.notice(Notice::Chosen(&found));
            let mut report = Report::new(observer);
            report.folder = Some(path.clone());
            report.promising = Some(Mutex::default());
            let written = input.verify(&found).and_then(|()| match raw {
                true => (input.verify_pieces(&found))
                    .and_then(|()| extract_raw(&found, Target::Archive(&path), settings, observer)),
                false => unpack(&input, &found, &path, settings, &report),
            });
            let promising = report.promising.take().and_then(|it| it.into_inner().ok());
            let outcome = report.finish(written).map_err(|error| error.or_at(&path));
            if let Some(ids) = promising.filter(|it| !it.is_empty()) {
                search
                    .enter_files(index, &|id| ids.contains(&id))
                    .map_err(explain)?;
            }
            if let Err(error) = &outcome {
                ensure!(
                    !matches!(error.kind(), ErrorKind::Cancelled),
                    ErrorKind::Cancelled
                );
                observer.notice(Notice::Failed(error));
            }
            images.push(Extracted {
                found,
                written: Some((path, outcome)),
            });
        }
        input.tell_remarks(&search.listing);
        let remarks = std::mem::take(&mut search.listing.remarks);
        Ok(Everything { images, remarks })
    })
}

fn unpack(
    input: &Input<'_>,
    found: &Found,
    path: &Path,
    settings: &Settings,
    report: &Report<'_>,
) -> Result {
    // The file has chosen this name, and not the user.
    ensure!(
        !path.is_symlink(),
        io::Error::from(io::ErrorKind::NotADirectory)
    );
    write(
        &input.open_found(found.clone(), None)?,
        Target::Directory(path),
        settings,
        report,
    )
}

/// The last part of the image's name, made safe for any filesystem, and told from those `taken`.
fn free_name(found: &Found, taken: &mut HashSet<String>) -> String {
    let last = found.name().rsplit(['/', '\\']).find(|it| !it.is_empty());
    let is_safe = |it: char| it.is_alphanumeric() || "+,-.@_".contains(it);
    let safe = last.unwrap_or_default().chars().take(NAME_MAX);
    let safe = String::from_iter(safe.map(|it| if is_safe(it) { it } else { '_' }));
    let name = match safe.trim_start_matches(['.', '-']).trim_end_matches('.') {
        "" => found.format,
        name => name,
    };
    let mut names = (1..).map(|count| match count {
        1 => name.to_owned(),
        _ => format!("{name}-{count}"),
    });
    names
        .find(|it| taken.insert(it.to_lowercase()))
        .unwrap_or_default()
}
