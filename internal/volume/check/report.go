package check

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Problem is one finding.
type Problem struct {
	// Block, Ino and Path say where, as far as they apply and can be told.
	Block *blockdev.BlockNo
	Ino   format.Ino
	Path  string
	Fault string
	// Note marks what is not counted: something that a crash may leave, or a step of a repair.
	Note bool
	// Repair is set on a step of a repair, and says what will be done.
	Repair string
	// Lost says that names or contents are gone, and that a repair cannot bring them back.
	Lost bool
}

// String returns one line.
func (p Problem) String() string {
	var b strings.Builder
	switch {
	case p.Repair != "":
		b.WriteString("repair: ")
	case p.Note:
		b.WriteString("note: ")
	}
	if p.Block != nil {
		fmt.Fprintf(&b, "block %d: ", *p.Block)
	}
	if p.Path != "" {
		fmt.Fprintf(&b, "%q (inode %d): ", p.Path, p.Ino)
	} else if p.Ino != 0 {
		fmt.Fprintf(&b, "inode %d: ", p.Ino)
	}
	b.WriteString(strings.ReplaceAll(p.Fault, "\n", "; "))
	if p.Repair != "" {
		b.WriteString("; will " + p.Repair)
	}
	if p.Lost {
		b.WriteString(" [LOST]")
	}
	return b.String()
}

func atBlock(at blockdev.BlockNo, fault string, args ...any) Problem {
	return Problem{Block: &at, Fault: fmt.Sprintf(fault, args...)}
}

func atInode(ino format.Ino, fault string, args ...any) Problem {
	return Problem{Ino: ino, Fault: fmt.Sprintf(fault, args...)}
}

func atVolume(fault string, args ...any) Problem { return Problem{Fault: fmt.Sprintf(fault, args...)} }

func (p Problem) lost() Problem {
	p.Lost = true
	return p
}

// A Summary counts what a run found. After a repair, its totals are those of the repaired volume.
type Summary struct {
	Problems int
	Repaired int
	Notes    int

	Inodes   uint64
	Orphans  uint64
	Segments uint64
	Members  uint64
	// Outside counts the offline files that only an outside agent can stage.
	Outside uint64
	// The blocks of both regions. Those granted to members count as free.
	UsedBlocks uint64
	FreeBlocks uint64
}

func plural(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
