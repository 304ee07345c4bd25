// SPDX-License-Identifier: GPL-2.0

//! Named facts, as text or as JSON.

use std::fmt::Display;
use std::io;

use serde_json::{json, Value};

use crate::output::{Escaped, Output};

/// Facts that are lists in JSON even with one item, so that their type does not vary.
const LISTS: [&str; 2] = ["codec", "feature"];

/// Facts that are strings in JSON even if they look like numbers.
const TEXTS: [&str; 2] = ["version", "label"];

/// Facts that are seconds since 1970. JSON keeps the number.
const TIMES: [&str; 1] = ["created"];

#[derive(Default)]
pub struct Facts(Vec<(&'static str, Vec<String>)>);

impl Facts {
    /// Adds a fact. A name that repeats makes a list.
    pub fn add(&mut self, name: &'static str, value: &dyn Display) {
        let value = value.to_string();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.0.push((name, vec![value])),
        }
    }

    /// Adds a fact, unless one of that name is there.
    pub fn add_missing(&mut self, name: &'static str, value: &dyn Display) {
        if self.0.iter().all(|(known, _)| *known != name) {
            self.add(name, value);
        }
    }

    pub fn print(&self, output: &mut Output) -> io::Result<()> {
        let width = self.0.iter().map(|(name, _)| name.len() + 1).max();
        let width = width.unwrap_or_default();
        self.0.iter().try_for_each(|(name, values)| {
            let mut values = values.join(", ");
            if let (true, Ok(seconds)) = (TIMES.contains(name), values.parse()) {
                values = date(seconds);
            }
            let name = format!("{name}:");
            output.line(format!("{name:width$} {}", Escaped(values.as_bytes())))
        })
    }

    pub fn to_json(&self) -> Value {
        let mut object = json!({});
        for (name, values) in &self.0 {
            let typed = |value: &String| match value.parse::<u64>() {
                Ok(number) if !TEXTS.contains(name) => json!(number),
                _ => json!(value),
            };
            object[name.replace(' ', "_")] = match &values[..] {
                [value] if !LISTS.contains(name) => typed(value),
                _ => values.iter().map(typed).collect(),
            };
        }
        object
    }
}

/// A time as `2001-09-09 01:46:40 UTC`.
fn date(seconds: u32) -> String {
    let is_leap = |year: u32| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let days_in = |year, month| match month {
        2 => 28 + u32::from(is_leap(year)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    };
    let (mut year, mut month, mut day) = (1970, 1, seconds / 86_400 + 1);
    while day > days_in(year, month) {
        day -= days_in(year, month);
        (year, month) = (year + month / 12, month % 12 + 1);
    }
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02} UTC")
}
