// SPDX-License-Identifier: GPL-2.0

//! The library, as another program uses it.

#![cfg(all(feature = "squashfs", feature = "e2compr", feature = "lofi"))]

use std::fs;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;

use tempfile::TempDir;
use zrofs_image::check::check;
use zrofs_image::convert::{e2compr, lofi, Job};
use zrofs_image::extract::{extract, Settings, Target};
use zrofs_image::format::{self, Kind};
use zrofs_image::image::Disks;
use zrofs_image::source::Device;
use zrofs_image::{Error, ErrorKind, ImageReader, Notice, Observer, OpenOptions, Task};

const BLOCK: usize = 128 << 10;

/// Digits, so that every block is compressed and no two are alike.
fn content() -> Vec<u8> {
    (0..400_000)
        .flat_map(|number| format!("{number:07}\n").into_bytes())
        .collect()
}

/// A folder with `image`, whose first bytes after the superblock are those of `dir/large`.
struct Sample(TempDir);

impl Sample {
    fn new() -> Self {
        let sample = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(sample.path("tree/dir")).unwrap();
        fs::create_dir_all(sample.path("tree/many")).unwrap();
        fs::write(sample.path("tree/dir/large"), content()).unwrap();
        for number in 0..1500 {
            fs::write(sample.path(&format!("tree/many/{number:04}")), "").unwrap();
        }
        std::os::unix::fs::symlink("/dir/large", sample.path("tree/link")).unwrap();
        let mut command = Command::new("mksquashfs");
        command.args([sample.path("tree"), sample.path("image")]);
        let made = command.args(["-comp", "lz4", "-no-xattrs"]).output();
        assert!(made.expect("the tool is installed").status.success());
        sample
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn bytes(&self) -> Vec<u8> {
        fs::read(self.path("image")).unwrap()
    }

    fn open(&self) -> ImageReader {
        ImageReader::open(self.path("image")).unwrap()
    }

    fn save(&self, name: &str, parts: &[&[u8]]) -> PathBuf {
        fs::write(self.path(name), parts.concat()).unwrap();
        self.path(name)
    }

    /// The image, with the second block of `dir/large` spoilt.
    fn damaged(&self) -> ImageReader {
        let (image, mut bytes) = (self.open(), self.bytes());
        let inode = image.resolve("dir/large", true).unwrap();
        let second = BLOCK as u64..BLOCK as u64 + 1;
        let spoil = |extent: &format::Extent, _| {
            let format::Data::Encoded { unit, .. } = &extent.data else {
                panic!("the block is not compressed");
            };
            bytes[unit.start.offset as usize..][..unit.stored_len as usize].fill(0xff);
            Ok(format::Flow::Stop)
        };
        image
            .inodes()
            .for_each_extent(&inode, second, spoil)
            .unwrap();
        OpenOptions::default().open_device(bytes).unwrap()
    }
}

/// Keeps what it is told, and cancels once `patience` bytes are done.
struct Recorder {
    events: Mutex<Vec<String>>,
    done: AtomicU64,
    patience: u64,
}

impl Recorder {
    fn new(patience: u64) -> Self {
        Self {
            events: Mutex::default(),
            done: AtomicU64::new(0),
            patience,
        }
    }

    fn note(&self, event: String) {
        self.events.lock().unwrap().push(event);
    }

    fn events(&self) -> Vec<String> {
        self.events.lock().unwrap().clone()
    }
}

impl Observer for Recorder {
    fn begin(&self, task: Task, total: u64) {
        self.note(format!("{task:?} {total}"));
    }

    fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    fn end(&self) {
        self.note("end".into());
    }

    fn notice(&self, notice: Notice<'_>) {
        self.note(match notice {
            Notice::Chosen(found) => format!("chose {}", found.place.offset),
            Notice::Failed(error) => format!("lost {}", error.path().unwrap().display()),
            other => format!("{other:?}"),
        });
    }

    fn is_cancelled(&self) -> bool {
        self.done.load(Relaxed) >= self.patience
    }
}

fn assert_cancelled<T>(result: Result<T, Error>) {
    let error = result.err().expect("it was cancelled");
    assert!(matches!(error.kind(), ErrorKind::Cancelled), "{error}");
}

#[test]
fn threads_share_an_image_and_a_file() {
    let (image, content) = (Sample::new().open(), content());
    let shared = image.open_file("link").unwrap();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (mut own, shared, content) =
                (image.open_file("/dir/large").unwrap(), &shared, &content);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..50 {
                    let (at, len) = (rng.usize(..content.len()), rng.usize(..3 * BLOCK));
                    let wanted = &content[at..content.len().min(at + len)];
                    let mut bytes = Vec::new();
                    own.seek(SeekFrom::Start(at as u64)).unwrap();
                    own.by_ref()
                        .take(len as u64)
                        .read_to_end(&mut bytes)
                        .unwrap();
                    assert!(bytes == wanted);
                    let mut bytes = vec![0; len];
                    let len = shared.read_at(&mut bytes, at as u64).unwrap();
                    assert!(bytes[..len] == *wanted);
                }
            });
        }
    });
}

#[test]
fn seeking_is_as_in_any_file() {
    let mut file = Sample::new().open().open_file("dir/large").unwrap();
    assert_eq!(file.seek(SeekFrom::End(-9)).unwrap(), file.size() - 9);
    file.seek_relative(1).unwrap();
    assert_eq!(io::read_to_string(&mut file).unwrap(), "0399999\n");
    assert!(file.seek(SeekFrom::Current(i64::MIN)).is_err());
    file.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(file.read(&mut [0; 8]).unwrap(), 0);
}

#[test]
fn directories_attributes_and_symlinks() {
    let image = Sample::new().open();
    let names = image
        .read_dir("many")
        .unwrap()
        .map(|child| child.unwrap().name.into_string().unwrap());
    assert!(names.eq((0..1500).map(|number| format!("{number:04}"))));
    assert_eq!(image.metadata("link").unwrap().size, content().len() as u64);
    assert_eq!(image.symlink_metadata("link").unwrap().kind, Kind::Symlink);
    assert_eq!(
        image.read_link("../../link").unwrap(),
        Path::new("/dir/large")
    );
    assert_eq!(image.xattrs("dir").unwrap(), []);
}

#[test]
fn each_error_carries_its_path() {
    let sample = Sample::new();
    let (image, text) = (sample.open(), sample.path("tree/dir/large"));
    for (error, path, cause) in [
        (
            image.open_file("dir/missing").err(),
            "dir/missing".as_ref(),
            "no such file or directory",
        ),
        (
            image.open_file("dir").err(),
            "dir".as_ref(),
            "not a regular file",
        ),
        (
            image.read_dir("link").err(),
            "link".as_ref(),
            "not a directory",
        ),
        (
            image.read_link("dir").err(),
            "dir".as_ref(),
            "not a symlink",
        ),
        (
            ImageReader::open(&text).err(),
            &*text,
            "not an image of a known format",
        ),
    ] {
        let error = error.expect("it fails");
        assert_eq!(error.path(), Some(path));
        assert_eq!(error.to_string(), format!("{}: {cause}", path.display()));
    }
    let hostile = image.metadata("\x1b[2J").unwrap_err();
    assert!(hostile.to_string().starts_with(r"\x1b[2J: "));
    assert_eq!(io::Error::from(hostile).kind(), io::ErrorKind::NotFound);
}

#[test]
fn damage_fails_only_its_own_range() {
    let (image, content) = (Sample::new().damaged(), content());
    let (mut file, mut bytes) = (image.open_file("link").unwrap(), Vec::new());
    let error = file.read_to_end(&mut bytes).unwrap_err();
    assert!(bytes == content[..BLOCK]);
    assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    let error: Error = error.downcast().unwrap();
    assert_eq!(error.path(), Some("link".as_ref()));
    assert!(matches!(error.cause(), Some(format::Error::Corrupt(_))));
    file.seek(SeekFrom::Start(2 * BLOCK as u64)).unwrap();
    assert!(io::read_to_string(file).unwrap().as_bytes() == &content[2 * BLOCK..]);
}

#[test]
fn an_image_is_found_and_chosen() {
    let sample = Sample::new();
    let (bytes, recorder) = (sample.bytes(), Recorder::new(u64::MAX));
    let options = OpenOptions {
        observer: &recorder,
        ..OpenOptions::default()
    };
    let firmware = sample.save("firmware", &[b"header", &bytes]);
    assert_eq!(options.open(&firmware).unwrap().place().offset, 6);
    let size = bytes.len() as u64 + 6;
    assert_eq!(
        recorder.events(),
        [&format!("Scan {size}"), "end", "chose 6"]
    );
    assert_eq!(recorder.done.load(Relaxed), size);

    let two = sample.save("two", &[b"header", &bytes, &bytes]);
    let error = ImageReader::open(&two).err().unwrap();
    assert!(matches!(error.kind(), ErrorKind::Several(found) if found.len() == 2));
    assert_eq!(options.scan(&two).unwrap()[1].place.offset, size);
    let second = OpenOptions {
        number: NonZeroUsize::new(2),
        ..options
    }
    .open(&two)
    .unwrap();
    assert_eq!((second.place().offset, second.format()), (size, "squashfs"));
    assert_eq!(second.read_dir("/").unwrap().count(), 3);
}

/// Counts the reads that start at one offset.
struct Counting(Cursor<Vec<u8>>, u64, std::sync::Arc<AtomicU64>);

impl Read for Counting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.2
            .fetch_add(u64::from(self.0.position() == self.1), Relaxed);
        self.0.read(buffer)
    }
}

impl Seek for Counting {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

#[test]
fn an_image_is_opened_once_wherever_it_lies() {
    let bytes = Sample::new().bytes();
    let word = |at: usize| u64::from_le_bytes(*bytes[at..].first_chunk().unwrap());
    // Opening reads the root's inode, whose block follows two bytes of length.
    let root_block = word(64) + (word(32) >> 16) + 2;
    for header in [&b""[..], b"header"] {
        let count = std::sync::Arc::default();
        let (file, at) = (
            Cursor::new([header, &bytes].concat()),
            root_block + header.len() as u64,
        );
        let device = Device::from_reader(Counting(file, at, std::sync::Arc::clone(&count)));
        OpenOptions::default().open_device(device.unwrap()).unwrap();
        assert_eq!(count.load(Relaxed), 1);
    }
}

#[test]
#[cfg(feature = "cloop")]
fn a_search_decodes_a_damaged_block_once() {
    const SIZE: u32 = 1 << 20;
    const START: u64 = 128 + 8 + 16;
    let zeros = io::repeat(0).take(SIZE.into());
    let mut block = Vec::new();
    let mut encoder = flate2::read::ZlibEncoder::new(zeros, flate2::Compression::fast());
    encoder.read_to_end(&mut block).unwrap();
    *block.last_mut().unwrap() ^= 1;

    let mut file = b"#!/bin/sh\n#V2.0 Format\n".to_vec();
    file.resize(128, 0);
    file.extend([SIZE, 1].map(u32::to_be_bytes).concat());
    let index = [START, START + block.len() as u64];
    file.extend(index.map(u64::to_be_bytes).concat());
    file.extend(block);

    let count = std::sync::Arc::default();
    let file = Counting(Cursor::new(file), START, std::sync::Arc::clone(&count));
    let image = OpenOptions::default().open_device(Device::from_reader(file).unwrap());
    assert_eq!(image.unwrap().format(), "cloop");
    assert_eq!(count.load(Relaxed), 1);
}

#[test]
fn a_disk_is_entered_unless_it_is_wanted() {
    let sample = Sample::new();
    let (input, output) = (sample.path("image"), sample.path("lofi"));
    let job = Job {
        input: &input,
        output: Some(&output),
        observer: &(),
    };
    lofi::compress(job, "gzip", 64 << 10).unwrap();
    assert_eq!(
        ImageReader::open(&output).unwrap().place().wrappers,
        ["lofi disk"]
    );

    let options = OpenOptions {
        disks: Disks::Keep,
        ..OpenOptions::default()
    };
    let disk = options
        .open(&output)
        .unwrap()
        .open_file("disk.img")
        .unwrap();
    let inner = options
        .open_device(Device::from_reader(disk).unwrap())
        .unwrap();
    assert!(
        io::read_to_string(inner.open_file("link").unwrap())
            .unwrap()
            .as_bytes()
            == content()
    );
}

#[test]
fn a_check_and_an_extraction_name_the_damage_and_go_on() {
    let sample = Sample::new();
    let (image, recorder) = (sample.damaged(), Recorder::new(u64::MAX));
    let verdict = check(&image, &recorder).unwrap();
    assert_eq!((verdict.entries, verdict.damaged.len()), (1505, 1));
    assert_eq!(
        recorder.events(),
        [
            &format!("Check {}", verdict.bytes),
            "lost ./dir/large",
            "end"
        ]
    );

    let (out, recorder) = (sample.path("out"), Recorder::new(u64::MAX));
    let outcome = extract(
        &image,
        Target::Directory(&out),
        &Settings::default(),
        &recorder,
    );
    assert_eq!(outcome.unwrap().failed, 1);
    assert_eq!(
        recorder.events(),
        ["Extract 3200000", "lost ./dir/large", "end"]
    );
    assert!(out.join("many/1499").exists() && !out.join("dir/large").exists());
}

#[test]
fn an_extraction_keeps_modes_and_leaves_the_umask() {
    use std::os::unix::fs::MetadataExt;

    let sample = Sample::new();
    let mut command = Command::new("mksquashfs");
    command.args([sample.path("tree/dir"), sample.path("pipe")]);
    assert!(command
        .args(["-p", "pipe i 666 0 0 f"])
        .output()
        .unwrap()
        .status
        .success());
    let image = ImageReader::open(sample.path("pipe")).unwrap();
    let mask = rustix::fs::Mode::from_raw_mode(0o027);
    let before = rustix::process::umask(mask);
    let outcome = extract(
        &image,
        Target::Directory(&sample.path("out")),
        &Settings::default(),
        &(),
    );
    assert_eq!(rustix::process::umask(before), mask);
    assert_eq!(outcome.unwrap().failed, 0);
    assert_eq!(sample.path("out/pipe").metadata().unwrap().mode(), 0o10666);
}

#[test]
fn cancelled_work_leaves_no_unfinished_file() {
    let sample = Sample::new();
    let (image, out) = (sample.open(), sample.path("out"));
    fs::create_dir(&out).unwrap();
    let impatient = || Recorder::new(1);

    let large = sample.path("tree/dir/large");
    assert_cancelled(
        OpenOptions {
            observer: &impatient(),
            ..OpenOptions::default()
        }
        .scan(&large),
    );
    assert_cancelled(check(&image, &impatient()));
    let (settings, result) = (Settings::default(), out.join("result"));
    assert_cancelled(extract(
        &image,
        Target::Archive(&result),
        &settings,
        &impatient(),
    ));
    let job = Job {
        input: &large,
        output: Some(&result),
        observer: &impatient(),
    };
    assert_cancelled(lofi::compress(job, "gzip", 4096));
    assert_eq!(fs::read_dir(&out).unwrap().count(), 0);

    assert_cancelled(extract(
        &image,
        Target::Directory(&out),
        &settings,
        &impatient(),
    ));
    for entry in fs::read_dir(out.join("dir")).into_iter().flatten() {
        assert!(fs::read(entry.unwrap().path()).unwrap() == content());
    }
}

#[test]
fn a_converter_refuses_what_the_command_line_cannot_say() {
    let job = Job {
        input: "missing".as_ref(),
        output: None,
        observer: &(),
    };
    for result in [
        lofi::compress(job, "zstd", 4096),
        lofi::compress(job, "gzip", 0),
        e2compr::compress(job, 0, 32),
        e2compr::compress(job, 6, 0),
    ] {
        assert!(matches!(result.unwrap_err().kind(), ErrorKind::Refused(_)));
    }
}
