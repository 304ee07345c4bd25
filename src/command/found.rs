// SPDX-License-Identifier: GPL-2.0

//! The images in a file, as a table or as JSON.

use serde_json::{json, Value};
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
        "name",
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
            Escaped(found.name().as_bytes()).to_string(),
            (found.tool).map_or(found.variant.clone(), |tool| {
                format!("not read: use {tool}")
            }),
            Escaped(wrappers.as_bytes()).to_string(),
        ]);
    }
    columns(&rows, 0..3)
}

pub fn to_json(number: usize, found: &Found) -> Value {
    let place = &found.place;
    json!({
        "number": number,
        "name": found.name(),
        "label": found.label,
        "offset": place.offset,
        "inner_offset": (!place.route.is_empty()).then_some(place.inner_offset),
        "size": found.size,
        "format": found.format,
        "variant": found.variant,
        "wrappers": place.wrappers,
        "nested": found.is_nested,
        "readable": found.is_readable(),
        "tool": found.tool,
    })
}
