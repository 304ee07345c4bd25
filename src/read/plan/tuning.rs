// SPDX-License-Identifier: GPL-2.0

//! Every value that the engine is tuned by, with its reason and the benchmark rows that it serves.
//!
//! Sizes are in bytes, whatever the size of a page. A bound that no row reaches names its test.

use core::ops::RangeInclusive;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

// Readahead

/// A sequential reader's window, for each worker. The core's default is one unit or less, which
/// keeps one CPU busy at most. Rows: `sequential`.
pub const WINDOW_PER_WORKER: u64 = 2 * MIB;

/// The workers that a window is sized for. One CPU still needs I/O to run ahead of it, and one
/// reader cannot copy what more than eight decode. Rows: `sequential/1cpu`.
pub const WINDOW_WORKERS: RangeInclusive<usize> = 2..=8;

/// A window takes at most this part of the memory that its reader may use, as reclaim would take a
/// wider one back before it is read. Rows: `two-readers/2cpu/tight`.
pub const WINDOW_MEMORY_SHARE: u64 = 32;

/// Short memory narrows no window below this, the kernel's usual default. Rows: `tight`.
pub const MIN_WINDOW: u64 = 128 * KIB;

/// A sequential reader decodes a unit of up to this size twice, when a window ends inside it,
/// rather than have the next window start off the alignment that large folios need.
/// Rows: `erofs-lz4/sequential`, on a kernel that has large folios.
pub const SMALL_UNIT: u64 = 32 * KIB;

/// Random reads are dense once they have brought in this part of a file. Rows: `4k-shuffled`,
/// against the bytes of `random`.
pub const DENSE_READS_SHARE: u64 = 2;

/// Dense misses are read widely around only in a file that takes at most this part of the reader's
/// memory, as all of it may then be read. No row reaches it.
pub const DENSE_FILE_MEMORY_SHARE: u64 = 8;

// The budget of locked folios

/// A read of up to this size, or of one page, needs no reservation, so a small file that is at hand
/// never waits for a stalled device. No row shows it. Test: `test_small_read_does_not_wait_for_room`.
pub const UNRESERVED: u64 = 32 * KIB;

/// That holds while a device has fewer reads under way than this.
/// Test: `test_small_advice_locks_a_quarter_of_the_memory`.
pub const MAX_UNRESERVED_READS: u32 = 64;

/// The part of a cgroup's memory that its reservations on one mount may take together. Their stored
/// bytes can take as much again. Rows: `tight`.
pub const BUDGET_MEMORY_SHARE: u64 = 4;

// Requests

/// Adjacent units are read in requests of up to this size, so that the first are decoded while the
/// rest arrive. Rows: `sequential/2cpu/latency`.
pub const MAX_REQUEST: u64 = 256 * KIB;

/// Plain bytes go into a file's folios in requests of this size, as one that fails is tried again
/// page by page. No row shows it. Test: `test_bad_sector_fails_one_request_of_a_window`.
pub const MAX_DIRECT_REQUEST: u64 = MIB;

/// A window starts no further I/O once it has asked for this many times its size, and one request.
/// Tiny extents of large units could ask for thousands of times. Test: `hostile_extents`.
pub const MAX_AMPLIFICATION: u64 = 2;

/// A request of up to this size goes through the cache, if its neighbours are likely to want its
/// pages. Rows: `small-*`, `fetch`.
pub const SHORT_REQUEST: u64 = 32 * KIB;

/// Units that are stored in this little share their pages with their neighbours.
/// Rows: `erofs-lz4/random`, `cramfs/fetch`.
pub const TINY_UNIT: u64 = 8 * KIB;

/// Units of up to this size that start off a multiple of it are packed, with no padding.
/// Rows: `cramfs/random`, against `erofs-lz4/random`.
pub const PACKED_UNIT: u64 = 4 * KIB;

/// Packed units are read in aligned pieces of this size. Rows: `cramfs/random`.
pub const PACKED_REQUEST: u64 = 16 * KIB;

/// Files this small are read many at a time, and lie beside each other. Rows: `small-*`.
pub const SMALL_FILE: u64 = 64 * KIB;

// Reading around a miss in the cache of stored bytes

/// How many sequential streams are followed. Walking a tree makes several: inodes, names and data.
/// Rows: `stat`, `small-ordered`.
pub const STREAMS: usize = 4;

/// The most that is read ahead of a stream. Rows: `small-ordered/2cpu/latency`, against `fetch`.
pub const MAX_STREAM_AHEAD: u64 = 256 * KIB;

/// What is read around a miss, once misses are dense. A multiple of every page size.
/// Rows: `small-shuffled`.
pub const READ_AROUND: u64 = 64 * KIB;

/// How many regions of that size are remembered to have had a miss. Rows: `small-shuffled`.
pub const REGIONS: usize = 64;

/// The credit that a second miss in a region earns. Reading around a first miss spends one.
/// Rows: `small-shuffled`, `stat`.
pub const CREDIT_EARNED: u32 = 3;

/// With no more credit than this nothing is read around, so opening one file reads only its path.
/// Rows: `random`, by its bytes.
pub const MIN_CREDIT: u32 = 2 * CREDIT_EARNED;

/// Bounds the wrong guesses after misses have thinned out. Rows: `-x10/directory`.
pub const MAX_CREDIT: u32 = MIN_CREDIT + 8;

// Fetching around a miss, on a slow device

/// A device is slow if it takes this long to answer. Rows: `start/*/1ms`, against `start/*/0ms`.
pub const SLOW_MICROSECONDS: u32 = 500;

/// A read of up to this size takes about as long as an empty one. Rows: `start/*/1ms`.
pub const LATENCY_READ: u64 = 64 * KIB;

/// How many such reads in a row must be slow. Each costs a wait before the first wide fetch.
/// Test: `one_slow_read_is_no_slow_device`.
pub const LATENCY_SAMPLES: usize = 4;

/// The size of the aligned regions: about what the device sends in the time that it takes to answer.
/// Below half of the least, none are fetched. Rows: `start/*/1ms`, `start/*/10ms`.
pub const AROUND_WIDTHS: RangeInclusive<u64> = 256 * KIB..=MIB;

/// A region is at most this many times a read that has been timed, which bounds how long a throttled
/// cgroup can keep its pages locked. Test: `a_throttled_cgroup_gets_no_wide_regions`.
pub const AROUND_GROWTH: u64 = 8;

/// Each region spends one of these, and each wait that is saved earns one back.
/// Test: `random_reads_stop_it`.
pub const AROUND_CREDIT: u32 = 32;

/// With none left, one miss in this many still tries. As many pass between timings of an image file.
/// Test: `random_reads_stop_it`.
pub const AROUND_RETRY: u32 = 16;

/// A region takes at most this part of the reader's memory, so that all the credit takes an eighth.
/// None is fetched while the device may have that much under way.
/// Test: `test_short_memory_narrows_the_regions`.
pub const AROUND_MEMORY_SHARE: u64 = 8 * AROUND_CREDIT as u64;

/// In how many places of 256 KiB the unused bytes are kept count of. No row reaches it.
pub const UNUSED_CHUNKS: usize = 1024;

// Profiles

/// Stored bytes that lie this near are replayed as one range. Rows: `start/*/10ms`, by their waits
/// against their bytes.
pub const PROFILE_GAP: u64 = 32 * KIB;

/// A replay has at most this many ranges under way, which leaves room in a queue of 64 for the
/// program's own misses. Rows: `start/*/10ms`.
pub const REPLAY_RANGES: usize = 48;

/// And at most this many bytes, as those misses wait behind them. Rows: `start/*/10ms`.
pub const REPLAY_BYTES: u64 = 8 * MIB;

/// A replay takes at most this part of the memory that it may use for stored bytes, and as much for
/// files. Test: `test_huge_profile_stays_within_the_cgroup`.
pub const REPLAY_MEMORY_SHARE: u64 = 4;

/// It fills this much of a file at a time, so that the program never waits for more.
/// Rows: `start/squashfs-xz/*/0ms`.
pub const REPLAY_WINDOW: u64 = 128 * KIB;

/// Whether a spare worker decodes on the program's own CPU while the program waits.
/// Rows: `start/squashfs-xz/*/0ms`.
pub const REPLAY_HAS_SPARE: bool = true;

/// How often it looks whether that CPU has fallen idle: a fraction of what xz takes for a window.
/// Rows: `start/squashfs-xz/*/0ms`.
pub const REPLAY_NAP_MICROSECONDS: u16 = 400;

// Decoding

/// The work that is worth handing to another CPU, in bytes of copying. Rows: `cramfs/sequential`
/// and `erofs-lz4/sequential`, against `mmap`.
pub const BATCH_COST: u64 = 256 * KIB;

/// What a byte from LZ4, LZO or LZV1 costs, in bytes of copying. Rows: `*-lz4/sequential`.
pub const BYTE_CODEC_COST: u64 = 4;

/// What a byte from any other codec costs at least. Rows: `cramfs/sequential`.
pub const ENTROPY_CODEC_COST: u64 = 8;

/// Up to this size, a unit whose folios lie apart is decoded into a buffer and copied, which costs
/// less than mapping them. Rows: `random`, `mmap`, and `erofs-zstd/sequential` under UML.
pub const MAX_BOUNCE: u64 = 2 * MIB;

/// The workers of one cgroup on one mount. Its readers cannot keep up with more.
/// No row reaches it on 2 CPUs; `two-readers` would on a larger machine.
pub const MAX_WORKERS: usize = 16;

/// When this many batches wait, whoever has more runs them itself. It is one window of 4 KiB gzip
/// units on 2 CPUs. Rows: `cramfs/sequential`.
pub const MAX_QUEUED: usize = 128;

/// How often a queue is checked whose workers have not started. Readers take over if no worker at
/// all starts between two checks. Test: `test_reads_need_no_new_thread`.
pub const WORKER_CHECK_MS: u32 = 1000;

/// They also do after this many checks, as the workers that start may be of other CPUs.
/// Test: `test_stalled_disk_holds_up_no_other_mount`, whose workers start slowly.
pub const MAX_WORKER_CHECKS: u32 = 20;

/// A sequential reader takes the place of a worker in calls of up to this size. It helps only between
/// calls, so its CPU would idle through a longer one. Rows: `sequential`.
pub const MAX_HELPING_READ: u64 = MIB;

/// How many shared units are decoded ahead of a reader that takes files in order.
/// Rows: `small-ordered/2cpu`.
pub const UNITS_AHEAD: usize = 3;

/// Once a shared unit that is stored in this much has been decoded, its stored bytes are not worth
/// their memory. Rows: `small-ordered/2cpu/tight`.
pub const FORGET_STORED: u64 = 16 * KIB;

/// More idle decoders than this are freed at once. Rows: `idle`.
pub const MAX_IDLE_DECODERS: usize = 32;

// Keeping no second copy

/// With `directio`, how many partly used pages of the image stay, how many pages of files' indexes,
/// and how many decoded units. It covers both edges of each batch that runs at once.
/// Test: `test_directio_keeps_no_second_copy`.
pub const PARTLY_USED: usize = 2 * MAX_WORKERS;

/// A file uses DAX only if no more than this of it needs page cache, as those pages are read one
/// by one. It is the size of cramfs's largest file. No row reaches it.
pub const MAX_DAX_CACHED: u64 = 16 * MIB;

/// How many extents are looked at to decide that. Those after them count as needing page cache.
/// No row reaches it.
pub const MAX_DAX_EXTENTS: usize = 1 << 14;
