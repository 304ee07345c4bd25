// SPDX-License-Identifier: GPL-2.0

//! Named facts, as text or as JSON.

use std::io;

use serde_json::{json, Value};
use zrofs_image::format::Fact;
use zrofs_image::Escaped;

use crate::output::Output;
use crate::time;

#[derive(Default)]
pub struct Facts(Vec<Row>);

/// All facts of one name.
struct Row {
    name: &'static str,
    texts: Vec<String>,
    values: Vec<Value>,
    /// Whether JSON has a list even for one value, so that the type does not vary.
    is_list: bool,
}

impl Facts {
    /// Adds a fact. A name that repeats makes a list.
    pub fn add(&mut self, fact: Fact<'_>) {
        let (text, value) = match fact {
            Fact::Time(_, seconds) => (time::utc(seconds), json!(seconds)),
            Fact::Number(_, number) => (fact.to_string(), json!(number)),
            _ => (fact.to_string(), json!(fact.to_string())),
        };
        match self.0.iter_mut().find(|row| row.name == fact.name()) {
            Some(row) => {
                row.texts.push(text);
                row.values.push(value);
            }
            None => self.0.push(Row {
                name: fact.name(),
                texts: vec![text],
                values: vec![value],
                is_list: matches!(fact, Fact::Codec(_) | Fact::Feature(_)),
            }),
        }
    }

    /// Adds a fact, unless one of that name is there.
    pub fn add_missing(&mut self, fact: Fact<'_>) {
        if self.0.iter().all(|row| row.name != fact.name()) {
            self.add(fact);
        }
    }

    pub fn print(&self, output: &mut Output) -> io::Result<()> {
        let width = self.0.iter().map(|row| row.name.len() + 1).max();
        let width = width.unwrap_or_default();
        self.0.iter().try_for_each(|row| {
            let (name, text) = (format!("{}:", row.name), row.texts.join(", "));
            output.line(format!("{name:width$} {}", Escaped(text.as_bytes())))
        })
    }

    pub fn to_json(&self) -> Value {
        let mut object = json!({});
        for row in &self.0 {
            object[row.name.replace(' ', "_")] = match &row.values[..] {
                [value] if !row.is_list => value.clone(),
                values => values.into(),
            };
        }
        object
    }
}
