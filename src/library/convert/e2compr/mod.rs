// SPDX-License-Identifier: GPL-2.0

//! Converts between plain and compressed ext2 images.
//!
//! Both ways, the blocks of the files that change are freed, and their new blocks are packed from
//! the start of the volume. Inodes, directories and indirect blocks stay where they are.
//!
//! | Module | Job |
//! |---|---|
//! | `rewrite` | finds the clusters, and writes the new image |
//! | `recode` | compresses or uncompresses one cluster |
//! | `groups` | frees and allocates blocks |
//! | `grow` | adds blocks and groups |

mod groups;
mod grow;
mod recode;
mod rewrite;

use super::original::Job;
use crate::failure::{ensure, Result};
use recode::Method;
use rewrite::{rewrite, Goal};

/// Compresses the files of an ext2 image with gzip at `level`, from 1 to 9, and frees the blocks that
/// this saves. A cluster has 4, 8, 16 or 32 blocks, or fewer if it would pass 32 KiB.
pub fn compress(job: Job<'_>, level: u8, cluster_blocks: u32) -> Result {
    ensure!((1..=9).contains(&level), "gzip has no level {level}");
    ensure!(
        matches!(cluster_blocks, 4 | 8 | 16 | 32),
        "a cluster cannot have {cluster_blocks} blocks"
    );
    let goal = Goal::Compressed {
        method: Method { level },
        cluster_shift: cluster_blocks.ilog2(),
    };
    job.run(|original| rewrite(original, goal))
}

/// Turns an e2compr image into plain ext2, and grows it if the files need that.
pub fn uncompress(job: Job<'_>) -> Result {
    job.run(|original| rewrite(original, Goal::Plain))
}
