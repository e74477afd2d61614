package format

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// MaxLogBlocks is the size of the largest log.
	MaxLogBlocks = 256
	// logPartBytes leaves room in a block for a part's other fields.
	logPartBytes = blockdev.PayloadSize - 32
)

// FirstFoldID is above every number that the volume's counter gives out.
const FirstFoldID = 1 << 63

// FoldID returns the id of the nth segment into which a term folds its log. It cannot come from the
// counter: a leader may write such a segment before any commit has raised that, and an id is never used twice.
func FoldID(term Term, n uint64) uint64 { return FirstFoldID | uint64(term)<<40 | n }

// A LogPart is what one block holds of a record of the log. A record is a row: a commit, and a batch of items.
type LogPart struct {
	// Term and Number are those of the commit.
	Term   Term
	Number uint64
	// Following is how many parts of the record come after this one.
	Following uint64
	Bytes     []byte
}

// Encode returns the block's payload.
func (p *LogPart) Encode() []byte {
	return encoder(nil).uint(uint64(p.Term)).uint(p.Number).uint(p.Following).bytes(p.Bytes)
}

// ParseLogPart is the inverse of Encode.
func ParseLogPart(payload []byte) (LogPart, error) {
	d := decoder{rest: payload}
	p := LogPart{Term: Term(d.uint()), Number: d.uint(), Following: d.uint(), Bytes: d.bytes()}
	return p, d.done("log block")
}

// SplitLogRecord returns the parts of the record of a commit.
func SplitLogRecord(c *Commit, items []byte) (parts []LogPart) {
	record := encoder(nil).bytes(c.Encode()).bytes(items)
	for chunk := range slices.Chunk(record, logPartBytes) {
		following := (len(record)-1)/logPartBytes - len(parts)
		parts = append(parts, LogPart{Term: c.Term, Number: c.Number, Following: uint64(following), Bytes: chunk})
	}
	return parts
}

// JoinLogRecord returns the record of a commit number from the first of some
// parts, and how many it takes. That is 0 unless the record is there and whole.
func JoinLogRecord(parts []LogPart, number uint64) (c Commit, items []byte, taken int) {
	if len(parts) == 0 || parts[0].Following >= uint64(len(parts)) {
		return Commit{}, nil, 0
	}
	parts = parts[:parts[0].Following+1]
	var record []byte
	for i, p := range parts {
		if p.Number != number || p.Following != uint64(len(parts)-1-i) {
			return Commit{}, nil, 0
		}
		record = append(record, p.Bytes...)
	}
	d := decoder{rest: record}
	c, err := ParseCommit(d.bytes())
	items = d.bytes()
	if err != nil || d.done("log record") != nil || c.Number != number || c.Term != parts[0].Term {
		return Commit{}, nil, 0
	}
	return c, items, len(parts)
}
