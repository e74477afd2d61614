package gc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errNothingCopied = errors.New("no entry of the packs could be read")

// A newPack is the bytes of a pack that is made from others.
type newPack struct {
	volume      blockdev.VolumeID
	hasher      *object.FrameHasher
	noteProblem func(error) bool

	out   *bufio.Writer // it remembers its first failure
	size  uint64
	frame [object.FrameSize + object.SumSize]byte
	// copied is the moves whose every frame was verified, and entries is the same in the new table.
	copied  []move
	entries []object.Entry
}

// write leaves out the entries that cannot be read, which stay where they are.
func (n *newPack) write(ctx context.Context, w io.Writer, moves []move) error {
	n.out = bufio.NewWriterSize(w, 1<<20)
	for len(moves) > 0 && ctx.Err() == nil {
		count := 1
		for count < len(moves) && moves[count].follows(&moves[count-1]) {
			count++
		}
		if err := n.copyNeighbours(ctx, moves[:count]); err != nil && ctx.Err() == nil {
			n.noteProblem(fmt.Errorf("object %s: %w", moves[0].from.ID, err))
		}
		moves = moves[count:]
	}
	if ctx.Err() != nil || len(n.entries) == 0 {
		return errors.Join(ctx.Err(), errNothingCopied)
	}
	n.append((&object.Table{Volume: n.volume, Entries: n.entries}).Encode())
	return n.out.Flush()
}

func (m *move) end() uint64 { return m.Part.At + object.Size(&m.Part) }

func (m *move) follows(prev *move) bool {
	return m.from == prev.from && m.Part.At >= prev.end() && m.Part.At-prev.end() <= object.MaxGap
}

func (n *newPack) append(p []byte) {
	_, _ = n.out.Write(p)
	n.size += uint64(len(p))
}

func (n *newPack) copyNeighbours(ctx context.Context, moves []move) error {
	at := moves[0].Part.At
	in := moves[0].from.Open(ctx, int64(at), int64(moves[len(moves)-1].end()-at))
	defer in.Close()
	for _, m := range moves {
		if _, err := io.CopyN(io.Discard, in, int64(m.Part.At-at)); err != nil {
			return err
		}
		e := m.Entry
		e.Part.At = n.size
		at = m.end()
		if err := n.copyEntry(in, &m.Entry); err != nil {
			return err
		}
		n.copied = append(n.copied, m)
		n.entries = append(n.entries, e)
		if err := repo.ChargeMeter(ctx, int(object.Size(&m.Part))); err != nil {
			return err
		}
	}
	return nil
}

// copyEntry copies an entry's frames with their checksums, and verifies each on the way. An entry with a
// bad frame is left out of the new table, so the damage stays in the old pack, where a rebuild can mend it.
func (n *newPack) copyEntry(in io.Reader, e *object.Entry) error {
	label := format.Label{Ino: e.Ino, Version: e.Part.Version}
	for _, run := range e.Part.Runs {
		for f := range object.Cut(run, object.FrameSize) {
			frame := n.frame[:f.Length+object.SumSize]
			if _, err := io.ReadFull(in, frame); err != nil {
				return err
			}
			if !n.hasher.Matches(frame[f.Length:], label, f.Offset, frame[:f.Length]) {
				return fmt.Errorf("wrong checksum for inode %d at offset %d", e.Ino, f.Offset)
			}
			n.append(frame)
		}
	}
	return nil
}
