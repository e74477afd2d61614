package format

import (
	"encoding/binary"

	"github.com/zeebo/blake3"
)

// VolumeItem is the id of some items in ZoneVolume, which share one lock.
type VolumeItem uint64

// The volume-wide items, with the meaning of the key's A and B where it has any.
const (
	ItemConfig  VolumeItem = 1 // the configuration, as text
	ItemExpired VolumeItem = 2 // the Position up to which deletion records are gone
	ItemAgent   VolumeItem = 3 // an AgentCursor

	ItemArchiveOwner    VolumeItem = 16 // an ArchiveOwner
	ItemRepos           VolumeItem = 17 // hash of a repo's name: a RepoUse
	ItemTasks           VolumeItem = 18 // see TypeTask and TypeDue
	ItemFolders         VolumeItem = 19 // directory: a hash of where the agent last saw it; see also TypeUnmatched
	ItemMetadataBackups VolumeItem = 20 // hash of a repo's name: a MetadataBackup
	ItemIndexProgress   VolumeItem = 21 // an IndexProgress
	ItemRepoKeys        VolumeItem = 22 // hash of a repo's name: a RepoKeys

	ItemFolding VolumeItem = 32 // empty; its lock is held while departed members' usage is merged

	ItemStages    VolumeItem = 48 // user << 32 | affinity, inode: a StageRequest
	ItemLists     VolumeItem = 49 // see TypeList and TypeListPage
	ItemSchedules VolumeItem = 50 // hash of a schedule: a number, the wall-clock minute of its last run

	ItemUpkeep VolumeItem = 64 // hash of a repo's name: an Upkeep

	ItemHistory   VolumeItem = 80 // a HistoryReach
	ItemSnapshots VolumeItem = 81 // hash of a name: a Snapshot

	ItemDeviceScrub  VolumeItem = 88 // a DeviceScrub
	ItemChecksumPass VolumeItem = 89 // a DevicePass

	ItemClock       VolumeItem = 104 // a VolumeClock
	ItemSeqMarks    VolumeItem = 105 // a SeqMarks
	ItemRetainTasks VolumeItem = 106 // see RetainCursorKey and RetainTaskKey

	ItemAudit VolumeItem = 112 // the audit log; see TypeAuditHead

	ItemTotals VolumeItem = 1 << 10 // and its multiples below ItemLimits; hash of a repo's name: a TotalsShare

	// ItemLimits is a Limits. Every node keeps its lock, so it has a range of
	// locks to itself. It is the last lock of the zone in order, and whoever
	// holds it waits for no other: an operation may read it at any point.
	ItemLimits VolumeItem = 32 << 10
)

// Key returns the item's key.
func (v VolumeItem) Key() Key { return Key{Zone: ZoneVolume, ID: uint64(v)} }

// RepoKey returns the key of the item that a repo has under v.
func (v VolumeItem) RepoKey(repo string) Key {
	sum := blake3.Sum256([]byte(repo))
	return Key{Zone: ZoneVolume, ID: uint64(v), A: binary.BigEndian.Uint64(sum[:]), B: binary.BigEndian.Uint64(sum[8:])}
}

// EncodeNumber returns the value of an item under ItemFolders or ItemSchedules.
func EncodeNumber(n uint64) []byte { return encoder(nil).uint(n) }

// ParseNumber is the inverse of EncodeNumber. No bytes mean 0.
func ParseNumber(p []byte) (uint64, error) {
	d := decoder{rest: p}
	n := d.uint()
	return n, d.done("number")
}
