package format

import "time"

// A HistoryReach is the value of ItemHistory. It says which moments the history can give back.
type HistoryReach struct {
	// Oldest is the earliest of them, but for snapshots. Items of up to that Seq may have expired.
	Oldest Seq
	// Early is set if Oldest was last moved to make room in the metadata region.
	Early bool
	// Repaired is when a repair last changed names or lost records, or 0. Earlier moments may be incomplete.
	Repaired Seq
	// AheadFrom and AheadTo span the times at which sequence numbers were well ahead of the leader's clock. AheadTo is 0 if they never were.
	AheadFrom, AheadTo Seq
}

// Encode returns the item's value.
func (r HistoryReach) Encode() []byte {
	return encoder(nil).uint(uint64(r.Oldest)).bool(r.Early).uint(uint64(r.Repaired)).uint(uint64(r.AheadFrom)).uint(uint64(r.AheadTo))
}

// ParseHistoryReach is the inverse of Encode. No bytes mean a history that has not begun.
func ParseHistoryReach(p []byte) (HistoryReach, error) {
	d := decoder{rest: p}
	r := HistoryReach{Oldest: Seq(d.uint()), Early: d.bool(), Repaired: Seq(d.uint()), AheadFrom: Seq(d.uint()), AheadTo: Seq(d.uint())}
	return r, d.done("reach of the history")
}

// A Snapshot is the value of an item under ItemSnapshots: a moment of one tree, which does not expire.
type Snapshot struct {
	Name   string
	Moment Seq
	// Root is the top of the tree, and Path is where that was.
	Root Ino
	Path string
	// Made is the moment by the clock.
	Made time.Time
	// Files and Bytes count the tree's regular files, and Uncopied those whose contents got no copy.
	Files, Bytes, Uncopied uint64
	// Unfinished is set until they have been counted.
	Unfinished bool
}

// SnapshotKey returns the key of the snapshot that has a name.
func SnapshotKey(name string) Key { return ItemSnapshots.RepoKey(name) }

// Encode returns the item's value.
func (s *Snapshot) Encode() []byte {
	return encoder(nil).string(s.Name).uint(uint64(s.Moment)).uint(uint64(s.Root)).string(s.Path).nanos(s.Made).
		uint(s.Files).uint(s.Bytes).uint(s.Uncopied).bool(s.Unfinished)
}

// ParseSnapshot is the inverse of SnapshotKey and Encode.
func ParseSnapshot(k Key, p []byte) (Snapshot, error) {
	d := decoder{rest: p}
	s := Snapshot{
		Name: d.string(), Moment: Seq(d.uint()), Root: Ino(d.uint()), Path: d.string(), Made: d.nanos(),
		Files: d.uint(), Bytes: d.uint(), Uncopied: d.uint(), Unfinished: d.bool(),
	}
	d.require(s.Name != "" && s.Moment != 0 && s.Root != 0 && SnapshotKey(s.Name) == k)
	return s, d.done("snapshot")
}
