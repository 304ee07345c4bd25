/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What differs between kernels. Distributions backport features, so
 * Kbuild.include looks for each in the headers, and never at the version.
 */

#ifndef ZROFS_COMPAT_H
#define ZROFS_COMPAT_H

#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/fs.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/pagemap.h>

#ifdef HAVE_FILEMAP_ALLOC_POLICY
#define compat_filemap_alloc_folio(gfp, order) filemap_alloc_folio(gfp, order, NULL)
#else
#define compat_filemap_alloc_folio filemap_alloc_folio
#endif

#ifdef HAVE_INODE_STATE_READ
#define compat_inode_state inode_state_read_once
#else
#define compat_inode_state(inode) READ_ONCE((inode)->i_state)
#endif

#ifdef HAVE_CRC32C
#define compat_crc32c crc32c
#else
#define compat_crc32c __crc32c_le
#endif

#ifdef CONFIG_FS_DAX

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

#endif /* CONFIG_FS_DAX */

#endif
