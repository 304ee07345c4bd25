// SPDX-License-Identifier: GPL-2.0

//! `zrofs e2compr`.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use zrofs_image::convert::e2compr::{compress, uncompress};

use crate::arguments::Destination;
use crate::terminal::Terminal;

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

fn cluster_blocks() -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(["4", "8", "16", "32"]).try_map(|blocks| blocks.parse::<u32>())
}

pub fn run(command: &Subcommand) -> Result<()> {
    let terminal = Terminal::default();
    Ok(match command {
        Subcommand::Compress {
            method,
            cluster_size,
            destination,
            image,
        } => compress(
            destination.job(image, &terminal),
            *method as u8,
            *cluster_size,
        ),
        Subcommand::Uncompress { destination, image } => {
            uncompress(destination.job(image, &terminal))
        }
    }?)
}
