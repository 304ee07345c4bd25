// SPDX-License-Identifier: GPL-2.0

//! The read planner, with no kernel.
//!
//! | Module | Job |
//! |---|---|
//! | `model` | files, devices and caches to plan for |
//! | `properties` | what holds for every plan, on seeded layouts |
//! | `examples` | the requests and batches of the usual layouts |
//! | `readahead` | readers, replayed against a model of the kernel's readahead |
//! | `read_around`, `decode_ahead` | patterns of misses and of small files, replayed |
//! | `dense`, `drop_behind` | when misses read widely, and when a second copy goes |
//! | `fetch_around`, `profile` | what is fetched ahead: around a miss, and as a start was recorded |

mod decode_ahead;
mod dense;
mod drop_behind;
mod examples;
mod fetch_around;
mod model;
mod profile;
mod properties;
mod read_around;
mod readahead;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const PAGES: [u64; 3] = [4 * KIB, 16 * KIB, 64 * KIB];

fn len(bytes: &std::ops::Range<u64>) -> u64 {
    bytes.end - bytes.start
}
