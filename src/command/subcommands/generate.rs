// SPDX-License-Identifier: GPL-2.0

//! `zrofs generate`, which `make install` runs.

use std::io::{self, Write};

use clap::{Command, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::output::Output;

#[derive(Clone, Copy, ValueEnum)]
enum Target {
    Man,
    Bash,
    Zsh,
    Fish,
}

#[derive(clap::Args)]
pub struct Args {
    target: Target,
}

pub fn run(args: &Args, mut command: Command) -> anyhow::Result<()> {
    let mut text = Vec::new();
    let mut complete = |shell| clap_complete::generate(shell, &mut command, "zrofs", &mut text);
    match args.target {
        Target::Bash => complete(Shell::Bash),
        Target::Zsh => complete(Shell::Zsh),
        Target::Fish => complete(Shell::Fish),
        Target::Man => man_page(command, &mut text)?,
    }
    let mut output = Output::new();
    output.writer.write_all(&text)?;
    Ok(output.finish()?)
}

/// One page for all subcommands, where `clap_mangen` would refer to a page for each.
fn man_page(command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    let prose = include_str!("manual.roff").split_once(".\\\" COMMANDS\n");
    let (before, after) = prose.expect("the manual has a place for the commands");
    writeln!(page, "{before}.SH COMMANDS")?;
    subcommands(&command, page)?;
    write!(page, "{after}")?;
    writeln!(page, ".SH EXIT STATUS")?;
    for line in crate::status::HELP.lines().skip(1) {
        let (code, meaning) = line.trim().split_once("  ").unwrap_or_default();
        writeln!(page, ".TP\n{code}\n{meaning}")?;
    }
    writeln!(
        page,
        ".SH SEE ALSO\n.BR fsck (8),\n.BR fusermount3 (1),\n.BR mount (8),\n.BR tar (1),\n.BR umount (8)"
    )
}

fn subcommands(parent: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|it| !it.is_hide_set()) {
        if command.has_subcommands() {
            subcommands(command, page)?;
            continue;
        }
        writeln!(page, ".SS {}", command.get_bin_name().unwrap_or_default())?;
        let man = Man::new(command.clone());
        let mut sections = Vec::new();
        man.render_synopsis_section(&mut sections)?;
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        // Their headings become paragraph breaks, and their preamble is on the page already.
        for line in String::from_utf8_lossy(&sections).lines() {
            match line.split(' ').next() {
                Some(".SH") => writeln!(page, ".PP")?,
                Some(".ie" | ".el") => {}
                _ => writeln!(page, "{line}")?,
            }
        }
    }
    Ok(())
}
