// SPDX-License-Identifier: GPL-2.0

//! Mount options: parsing them, showing them, and checking those of a remount.
//!
//! | Module | Job |
//! |---|---|
//! | `table` | one row for each option |
//! | `values` | what they have been set to |

mod table;
mod values;

use core::ffi::CStr;
use core::fmt;

use kernel::prelude::*;

use table::{Remount, Row, Takes, Value, TABLE};
pub(crate) use values::Options;

use crate::format::Volume;
use crate::sys::vfs::{Context, OptionWriter};

impl fmt::Display for Takes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = |names: &mut dyn Iterator<Item = &str>| {
            let mut separator = "one of ";
            for name in names {
                write!(f, "{}{name}", core::mem::replace(&mut separator, ", "))?;
            }
            Ok(())
        };
        match *self {
            Self::OneOf(names, _) => list(&mut names.iter().copied()),
            Self::Format => list(&mut Volume::format_names().map(|(name, _)| name)),
            Self::Nothing(_) => f.write_str("no value"),
            Self::Text(words, _) | Self::Bytes(words, _) => f.write_str(words),
        }
    }
}

impl Options {
    pub(super) fn parse(&mut self, context: &Context, key: &str, value: Option<&CStr>) -> Result {
        let rows = TABLE.iter().filter(|row| row.key == key);
        let suits = |row: &&Row| matches!(row.takes, Takes::Nothing(_)) == value.is_none();
        let takes = rows.max_by_key(suits).ok_or(ENOPARAM)?.takes;
        let Some(value) = value else {
            let Takes::Nothing(set) = takes else {
                return Err(context.refuse(format_args!("option '{key}' needs a value: {takes}")));
            };
            set(self);
            return Ok(());
        };
        let text = value.to_str().unwrap_or("?");
        let taken = match takes {
            Takes::Nothing(_) => None,
            Takes::Text(_, set) => set(self, text),
            Takes::OneOf(choices, set) => choices.contains(&text).then(|| set(self, text)),
            Takes::Format => table::set_format(self, text),
            Takes::Bytes(_, set) => return set(self, context, value),
        };
        taken.ok_or_else(|| {
            context.refuse(format_args!(
                "bad value for '{key}': '{text:.40}'; it takes {takes}"
            ))
        })
    }

    /// Whether `new` gives the option a value that it does not have here.
    fn is_changed_by(&self, new: &Self, row: &Row) -> bool {
        match (row.value)(new) {
            Value::Unset => false,
            Value::Devices => new
                .devices()
                .any(|new| self.devices().all(|old| old != new)),
            value => value != (row.value)(self),
        }
    }

    /// Refuses a remount that asks for another image.
    pub(super) fn check_remount(&self, context: &Context, new: &Self) -> Result {
        let changed = |remount| {
            let rows = TABLE.iter().filter(move |row| row.remount == remount);
            rows.filter(|row| self.is_changed_by(new, row))
                .map(|row| row.key)
        };
        for key in changed(Remount::Warned) {
            context.warn(format_args!("a remount does not turn on '{key}'"));
        }
        let refused = changed(Remount::Refused).next();
        refused.map_or(Ok(()), |key| {
            Err(context.refuse(format_args!("a remount cannot change '{key}'")))
        })
    }

    pub(super) fn show(&self, writer: &mut OptionWriter) {
        for Row { key, value, .. } in TABLE {
            match value(self) {
                Value::Unset => {}
                Value::Flag => writer.text(format_args!(",{key}")),
                Value::Number(number) => writer.text(format_args!(",{key}={number}")),
                Value::Word(word) => writer.text(format_args!(",{key}={word}")),
                Value::Devices => self.devices().for_each(|path| {
                    writer.text(format_args!(",{key}="));
                    writer.path(path.to_bytes());
                }),
            }
        }
    }
}
