// SPDX-License-Identifier: GPL-2.0

//! `zrofs e2compr`: converts between plain and compressed ext2 images.
//!
//! Both ways, the blocks of the files that change are freed, and their new blocks are packed from
//! the start of the volume. Inodes, directories and indirect blocks stay where they are.
//!
//! | Module | Job |
//! |---|---|
//! | `convert` | finds the clusters, and writes the new image |
//! | `recode` | compresses or uncompresses one cluster |
//! | `groups` | frees and allocates blocks |
//! | `grow` | adds blocks and groups |

mod convert;
mod groups;
mod grow;
mod recode;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use zrofs::format::e2compr::cluster::METHOD_GZIP1;

use crate::open::shown;
use crate::rewrite::Destination;

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Compress the files of an ext2 image and free the saved blocks, in place unless given -o
    Compress {
        /// How to compress each cluster
        #[arg(short, long, value_enum, default_value = "gzip6")]
        method: Method,
        /// Blocks in a cluster; it is lowered until a cluster fits in 32 KiB
        #[arg(short, long, value_name = "BLOCKS", default_value = "32")]
        #[arg(value_parser = cluster_blocks())]
        cluster_size: u32,
        #[command(flatten)]
        destination: Destination,
        /// The ext2 image
        image: PathBuf,
    },
    /// Turn an e2compr image into plain ext2, growing it if need be, in place unless given -o
    Uncompress {
        #[command(flatten)]
        destination: Destination,
        /// The e2compr image
        image: PathBuf,
    },
}

/// The methods that can be written. The value of each is its level.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Method {
    Gzip1 = 1,
    Gzip2,
    Gzip3,
    Gzip4,
    Gzip5,
    #[value(alias = "gzip")]
    Gzip6,
    Gzip7,
    Gzip8,
    Gzip9,
}

impl Method {
    fn id(self) -> u8 {
        METHOD_GZIP1 + self as u8 - 1
    }
}

fn cluster_blocks() -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(["4", "8", "16", "32"]).try_map(|blocks| blocks.parse::<u32>())
}

/// What is to become of the files.
#[derive(Clone, Copy)]
enum Goal {
    Compressed { method: Method, cluster_shift: u32 },
    Plain,
}

pub fn run(command: &Subcommand) -> Result<()> {
    let (image, destination, goal) = match *command {
        Subcommand::Compress {
            method,
            cluster_size,
            ref destination,
            ref image,
        } => {
            let goal = Goal::Compressed {
                method,
                cluster_shift: cluster_size.ilog2(),
            };
            (image, destination, goal)
        }
        Subcommand::Uncompress {
            ref destination,
            ref image,
        } => (image, destination, Goal::Plain),
    };
    convert::convert(image, destination, goal).with_context(|| shown(image))
}
