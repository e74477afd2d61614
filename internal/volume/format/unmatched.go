package format

// The agent's count of the files that match no rule. These items are hints: a
// build that does not know them leaves them alone, and drops AgentCursor.Counted,
// which has the next build that does count afresh.
//
// They lie under ItemFolders, whose own items have type 0. Each key has the
// round of the rules that it is about, so new rules start with an empty count.
const (
	TypeUnmatched      Type = iota + 1 // round, inode: a number, the size with which the file is counted
	TypeUnmatchedTotal                 // round: an UnmatchedTotal
)

// UnmatchedKey returns the key of a file's TypeUnmatched item.
func UnmatchedKey(round uint64, i Ino) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemFolders), Type: TypeUnmatched, A: round, B: uint64(i)}
}

// UnmatchedTotalKey returns the key of a round's TypeUnmatchedTotal item.
func UnmatchedTotalKey(round uint64) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemFolders), Type: TypeUnmatchedTotal, A: round}
}

// An UnmatchedTotal is the sum of one round's TypeUnmatched items.
type UnmatchedTotal struct {
	Files, Bytes uint64
}

// Encode returns the item's value.
func (t UnmatchedTotal) Encode() []byte { return encoder(nil).uint(t.Files).uint(t.Bytes) }

// ParseUnmatchedTotal is the inverse of Encode. No bytes mean no files.
func ParseUnmatchedTotal(p []byte) (UnmatchedTotal, error) {
	d := decoder{rest: p}
	t := UnmatchedTotal{Files: d.uint(), Bytes: d.uint()}
	return t, d.done("count of files that match no rule")
}
