package signature

const kib = 1024

// A format is present if its magic is at any of its offsets.
type format struct {
	name    string
	magic   string
	offsets []int64
}

// formats lists what is known, for a device of the given size. Containers come
// before what they may hold, and short magics last, so that the first match is
// the most telling.
func formats(size int64) []format {
	raid090 := size&^(64*kib-1) - 64*kib
	raid10 := (size - 8*kib) &^ (4*kib - 1)
	pageEnds := at(4*kib-10, 8*kib-10, 16*kib-10, 32*kib-10, 64*kib-10)
	return []format{
		{"md raid", "\xfc\x4e\x2b\xa9", at(0, 4*kib, raid10, raid090)},
		{"md raid", "\xa9\x2b\x4e\xfc", at(raid090)},
		{"LUKS", "LUKS\xba\xbe", at(0)},
		{"LUKS", "SKUL\xba\xbe", at(16 * kib)},
		{"LVM", "LABELONE", at(0, 512, 1024, 1536)},
		{"qcow2", "QFI\xfb", at(0)},
		{"tar", "ustar", at(257)},
		{"iso9660", "CD001", at(32*kib + 1)},
		{"xfs", "XFSB", at(0)},
		{"btrfs", "_BHRfS_M", at(64*kib + 64)},
		{"exfat", "EXFAT   ", at(3)},
		{"ntfs", "NTFS    ", at(3)},
		{"vfat", "FAT12   ", at(54)},
		{"vfat", "FAT16   ", at(54)},
		{"vfat", "FAT32   ", at(82)},
		{"squashfs", "hsqs", at(0)},
		{"f2fs", "\x10\x20\xf5\xf2", at(kib)},
		{"gfs2", "\x01\x16\x19\x70", at(64 * kib)},
		{"ocfs2", "OCFSV2", at(kib, 2*kib, 4*kib, 8*kib)},
		{"swap", "SWAPSPACE2", pageEnds},
		{"swap", "SWAP-SPACE", pageEnds},
		{"swap", "S1SUSPEND", pageEnds},
		{"GPT", "EFI PART", at(512, 4*kib, size&^511-512, size&^(4*kib-1)-4*kib)},
		{"zfs", "\x0c\xb1\xba\x00\x00\x00\x00\x00", uberblocks(size)},
		{"zfs", "\x00\x00\x00\x00\x00\xba\xb1\x0c", uberblocks(size)},
		{"zip", "PK\x03\x04", at(0)},
		{"ELF", "\x7fELF", at(0)},
		{"gzip", "\x1f\x8b\x08", at(0)},
		{"ext2/3/4", "\x53\xef", at(kib + 56)},
		{"MBR", "\x55\xaa", at(510)},
	}
}

func at(offsets ...int64) []int64 { return offsets }

// uberblocks returns the slots of the rings in the first and the last ZFS label. A young pool
// has filled only a few.
func uberblocks(size int64) []int64 {
	const label = 256 * kib
	last := size&^(label-1) - label
	var offsets []int64
	for offset := int64(128 * kib); offset < label; offset += kib {
		offsets = append(offsets, offset, last+offset)
	}
	return offsets
}
