# SPDX-License-Identifier: GPL-2.0
"""Test images, and the source trees that they must read back as.

| Module     | Job                                                       |
|------------|-----------------------------------------------------------|
| `tree`     | `Entry` and `Tree`: a source tree, in memory and on disk  |
| `trees`    | The trees that all formats share                          |
| `case`     | `Case` and `Bad`: how an image is made, and what it holds |
| `expected` | What a reader must find in an image                       |
| `catalog`  | Every format's cases, and the cache of built images       |
| `__main__` | Builds images, under fakeroot                             |
| `sample`   | The images of the guest's feature tests                    |
| `system`   | Debian roots, and other large images                      |
| `wrapped`  | Files that hold a filesystem somewhere inside             |
| `fleet`    | Images for shared page cache, `directio` and DAX          |
| FORMAT     | `CASES` and `BAD` for one format; FORMAT_* are its parts  |
"""
