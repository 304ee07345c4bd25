// SPDX-License-Identifier: GPL-2.0

//! The images in a file, as a table.

use zrofs_image::scan::Found;
use zrofs_image::Escaped;

use crate::output::columns;

/// The lines of a listing, with a heading.
pub fn table(found: &[Found]) -> Vec<String> {
    let heading = [
        "number",
        "offset",
        "size",
        "format",
        "variant",
        "wrapped in",
    ];
    let mut rows = vec![heading.map(String::from)];
    for (number, found) in (1..).zip(found) {
        let wrappers = found.place.wrappers.join(" > ");
        let wrappers = if wrappers.is_empty() { "-" } else { &wrappers };
        rows.push([
            usize::to_string(&number),
            found.place.offset.to_string(),
            found.size.to_string(),
            found.format.into(),
            found.variant.clone(),
            Escaped(wrappers.as_bytes()).to_string(),
        ]);
    }
    columns(&rows, 0..3)
}
