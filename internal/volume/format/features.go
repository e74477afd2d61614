package format

import (
	"fmt"
	"strings"
	"syscall"
)

// Features are bits of the superblock. Each stands for something stored that a
// build from before it would misread or drop, so such a build refuses the volume.
//
// To add one, give it a bit and a row in featureNames, and call Require before
// storing what needs it. Then mkfs and scoutctl upgrade turn it on.
type Features uint64

const (
	// FeatureFileFlags lets an inode have FlagImmutable and FlagAppend.
	FeatureFileFlags Features = 1 << iota
	// FeatureOfflineTruncate lets a file have a Truncation.
	FeatureOfflineTruncate
	// FeatureIndexedTree lets the leader's tree have the layout that is read on demand.
	FeatureIndexedTree
	// FeatureArchiveIndex has every change keep ZoneObjectIndex, ZoneTrashNames and each TotalsShare.
	FeatureArchiveIndex
	// FeatureSharing lets several nodes change one inode at a time. That stores nothing new, but an
	// earlier build, as their leader, would grant locks that conflict.
	FeatureSharing
	// FeatureCommitLog lets a commit block name a log, which holds later commits.
	FeatureCommitLog
	// FeatureRetention lets an inode have a Retention, and the volume a VolumeClock.
	FeatureRetention
	// FeatureEncryption lets a placement have an Encryption, and a repo a RepoKeys item.
	FeatureEncryption
	// FeatureAudit has every administrative act recorded under ItemAudit.
	FeatureAudit
	// FeatureDataChecksums has every write of file data store its Checksums.
	FeatureDataChecksums
	// FeatureHistory has every change keep ZoneHistory, and each back reference its NameChange.
	FeatureHistory

	// AllFeatures is every feature that this build knows. It stays last.
	AllFeatures Features = 1<<iota - 1
)

var featureNames = map[Features]string{
	FeatureFileFlags:       "file-flags",
	FeatureOfflineTruncate: "offline-truncate",
	FeatureIndexedTree:     "indexed-tree",
	FeatureArchiveIndex:    "archive-index",
	FeatureSharing:         "sharing",
	FeatureCommitLog:       "commit-log",
	FeatureRetention:       "retention",
	FeatureEncryption:      "encryption",
	FeatureAudit:           "audit",
	FeatureDataChecksums:   "data-checksums",
	FeatureHistory:         "history",
}

// Has reports whether f includes all of want.
func (f Features) Has(want Features) bool { return f&want == want }

// String lists the features by name, and unknown ones by their bits.
func (f Features) String() string {
	var names []string
	for bit := Features(1); bit&AllFeatures != 0; bit <<= 1 {
		if f.Has(bit) {
			names = append(names, featureNames[bit])
		}
	}
	if unknown := f &^ AllFeatures; unknown != 0 {
		names = append(names, fmt.Sprintf("%#x", uint64(unknown)))
	}
	return strings.Join(names, ", ")
}

// Require returns a FeatureError unless f includes all of want.
func (f Features) Require(want Features) error {
	if f.Has(want) {
		return nil
	}
	return FeatureError{Missing: want &^ f}
}

// Features returns those that a volume needs to hold the inode.
func (i *Inode) Features() (needed Features) {
	if i.Flags&Protection != 0 {
		needed |= FeatureFileFlags
	}
	if i.HasTruncation() {
		needed |= FeatureOfflineTruncate
	}
	if i.Retention != (Retention{}) {
		needed |= FeatureRetention
	}
	return needed
}

// A FeatureError refuses a call that needs features which the volume has not turned on.
type FeatureError struct{ Missing Features }

func (e FeatureError) Error() string {
	return fmt.Sprintf("the volume lacks the feature %s; stop all its nodes and run scoutctl upgrade", e.Missing)
}

// Unwrap gives the errno for such a call.
func (FeatureError) Unwrap() error { return syscall.EOPNOTSUPP }
