/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What differs between kernels. Distributions backport features, so
 * Kbuild.include looks for each in the headers, and never at the version.
 *
 * What an older kernel lacks is defined under today's name. What has changed
 * its arguments has the prefix compat_.
 */

#ifndef ZROFS_COMPAT_H
#define ZROFS_COMPAT_H

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/uio.h>
#include <linux/workqueue.h>

#ifdef HAVE_FILELOCK_H
#include <linux/filelock.h>
#endif

/* Block devices. A handle is whatever keeps one open. */

#if defined(HAVE_BDEV_FILE)
#define compat_bdev_open_by_dev(dev) bdev_file_open_by_dev(dev, BLK_OPEN_READ, NULL, NULL)
#define compat_bdev_open_by_path(path) bdev_file_open_by_path(path, BLK_OPEN_READ, NULL, NULL)
#define compat_handle_bdev file_bdev
#define compat_bdev_release fput
#elif defined(HAVE_BDEV_HANDLE)
#define compat_bdev_open_by_dev(dev) bdev_open_by_dev(dev, BLK_OPEN_READ, NULL, NULL)
#define compat_bdev_open_by_path(path) bdev_open_by_path(path, BLK_OPEN_READ, NULL, NULL)
#define compat_handle_bdev(handle) (((struct bdev_handle *)(handle))->bdev)
#define compat_bdev_release bdev_release
#elif defined(HAVE_BLK_MODE)
#define compat_bdev_open_by_dev(dev) blkdev_get_by_dev(dev, BLK_OPEN_READ, NULL, NULL)
#define compat_bdev_open_by_path(path) blkdev_get_by_path(path, BLK_OPEN_READ, NULL, NULL)
#define compat_handle_bdev(handle) (handle)
#define compat_bdev_release(handle) blkdev_put(handle, NULL)
#else
#define compat_bdev_open_by_dev(dev) blkdev_get_by_dev(dev, FMODE_READ, NULL)
#define compat_bdev_open_by_path(path) blkdev_get_by_path(path, FMODE_READ, NULL)
#define compat_handle_bdev(handle) (handle)
#define compat_bdev_release(handle) blkdev_put(handle, FMODE_READ)
#endif

/*
 * A superblock's device cannot be opened again under s_umount, as a change of
 * medium takes that lock inside the device's. Where the superblock's handle
 * cannot be shared, it alone keeps the device open, until after put_super().
 */
#ifdef HAVE_BDEV_FILE
#define compat_sb_bdev_get(sb) get_file((sb)->s_bdev_file)
#define compat_sb_bdev_put fput
#else
#define compat_sb_bdev_get(sb) get_device(&(sb)->s_bdev->bd_device)
#define compat_sb_bdev_put put_device
#endif

/* The page cache */

/* Without a ceiling on their size, large folios stay off. */
#ifdef HAVE_FOLIO_ORDER_RANGE
#define compat_fgf_set_order fgf_set_order
#define compat_mapping_max_folio_order mapping_max_folio_order
#define compat_mapping_set_max_order(mapping, order) \
	mapping_set_folio_order_range(mapping, 0, order)
#else
static inline unsigned int compat_fgf_set_order(size_t size)
{
	return 0;
}

static inline unsigned int compat_mapping_max_folio_order(const struct address_space *mapping)
{
	return 0;
}

static inline void compat_mapping_set_max_order(struct address_space *mapping, unsigned int order)
{
}
#endif

/* It once gave NULL for every failure. */
static inline struct folio *compat_filemap_get_folio(struct address_space *mapping, pgoff_t index,
						     unsigned int flags, gfp_t gfp)
{
	struct folio *folio = __filemap_get_folio(mapping, index, flags, gfp);

	if (folio || flags & FGP_CREAT)
		return folio ?: ERR_PTR(-ENOMEM);
	folio = flags & FGP_NOWAIT ? __filemap_get_folio(mapping, index, 0, 0) : NULL;
	if (folio)
		folio_put(folio);
	return ERR_PTR(folio ? -EAGAIN : -ENOENT);
}

#ifndef HAVE_FOLIO_END_READ
static inline void folio_end_read(struct folio *folio, bool success)
{
	if (success)
		folio_mark_uptodate(folio);
	folio_unlock(folio);
}
#endif

#ifndef HAVE_ERROR_REMOVE_FOLIO
#define generic_error_remove_folio(mapping, folio) \
	generic_error_remove_page(mapping, folio_page(folio, 0))
#endif

#ifdef HAVE_GENERIC_SPLICE_READ
#define compat_splice_read generic_file_splice_read
#else
#define compat_splice_read filemap_splice_read
#endif

#ifndef ITER_DEST
#define ITER_DEST READ
#endif

#ifdef HAVE_FILEMAP_ALLOC_POLICY
#define compat_filemap_alloc_folio(gfp, order) filemap_alloc_folio(gfp, order, NULL)
#else
#define compat_filemap_alloc_folio filemap_alloc_folio
#endif

/* Superblocks and inodes */

#ifndef HAVE_SUPER_SET_UUID
#define super_set_uuid(sb, uuid, len) memcpy(&(sb)->s_uuid, uuid, len)
#endif

#ifndef HAVE_IGET5_LOCKED_RCU
#define iget5_locked_rcu iget5_locked
#endif

#ifndef HAVE_INODE_SET_ATIME
#define inode_set_atime_to_ts(inode, time) ((inode)->i_atime = (time))
#define inode_set_mtime_to_ts(inode, time) ((inode)->i_mtime = (time))
#endif

#ifndef HAVE_INODE_SET_CTIME
#define inode_set_ctime_to_ts(inode, time) ((inode)->i_ctime = (time))
#endif

#ifdef HAVE_MNT_IDMAP
#define compat_nop_idmap nop_mnt_idmap
#else
#define compat_nop_idmap init_user_ns
#endif

#ifdef HAVE_FILLATTR_MASK
#define compat_generic_fillattr generic_fillattr
#else
static inline void compat_generic_fillattr(void *idmap, u32 mask, struct inode *inode,
					   struct kstat *stat)
{
	generic_fillattr(idmap, inode, stat);
}
#endif

#ifdef STATX_CHANGE_COOKIE
#define compat_change_cookie(stat) ((stat)->change_cookie)
#else
#define STATX_CHANGE_COOKIE 0

static inline u64 compat_change_cookie(const struct kstat *stat)
{
	return 0;
}
#endif

#ifdef HAVE_INODE_STATE_READ
#define compat_inode_state inode_state_read_once
#else
#define compat_inode_state(inode) READ_ONCE((inode)->i_state)
#endif

/* Reclaim, work and checksums */

#ifdef HAVE_SHRINKER_ALLOC
#define compat_shrinker_private(shrinker) ((shrinker)->private_data)
#define compat_shrinker_register(shrinker) (shrinker_register(shrinker), 0)
#else
struct compat_shrinker {
	struct shrinker shrinker;
	void *private_data;
};

#define compat_shrinker_private(it) (((struct compat_shrinker *)(it))->private_data)
#define compat_shrinker_register(shrinker) register_shrinker(shrinker, KBUILD_MODNAME)

static inline struct shrinker *shrinker_alloc(unsigned int flags, const char *name)
{
	return kzalloc(sizeof(struct compat_shrinker), GFP_KERNEL);
}

static inline void shrinker_free(struct shrinker *shrinker)
{
	unregister_shrinker(shrinker);
	kfree(shrinker);
}
#endif

#ifndef __INIT_WORK_KEY
static inline void __INIT_WORK_KEY(struct work_struct *work, work_func_t func, int onstack,
				   struct lock_class_key *key)
{
	__INIT_WORK(work, func, onstack);
}
#endif

#ifdef HAVE_CRC32C
#define compat_crc32c crc32c
#else
#define compat_crc32c __crc32c_le
#endif

/* DAX */

#ifdef HAVE_DAX

#ifdef HAVE_PAGEMAP_HINT
#define compat_get_dev_pagemap(pfn) get_dev_pagemap(pfn, NULL)
#else
#define compat_get_dev_pagemap get_dev_pagemap
#endif

#ifdef HAVE_PFN_T
#include <linux/pfn_t.h>
#define compat_pfn_t pfn_t
#define compat_pfn pfn_t_to_pfn
#else
#define compat_pfn_t unsigned long
#define compat_pfn(pfn) (pfn)
#endif

static inline int compat_vm_insert_counted_dax_page(struct vm_area_struct *vma,
						    unsigned long address, unsigned long pfn)
{
	/* An idle page may have no reference, and only one with a reference may be inserted. */
	struct folio *folio = pfn_folio(pfn);
	int error;

	folio_ref_inc(folio);
	error = vm_insert_page(vma, address, pfn_to_page(pfn));
	folio_put(folio);
	return error;
}

#ifdef HAVE_COUNTED_DAX_PAGES
#define compat_vm_insert_dax_page compat_vm_insert_counted_dax_page
#else
#define compat_vm_insert_dax_page(vma, address, pfn) \
	vm_fault_to_errno(vmf_insert_mixed(vma, address, __pfn_to_pfn_t(pfn, PFN_DEV | PFN_MAP)), 0)
#endif

#endif /* HAVE_DAX */

#endif
