package lane

import (
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/transferpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The decoders use getters, since any message inside another may be absent.

// maxErrorText lets a header hold a failure for each file of the largest batch.
const maxErrorText = 500

func encodeError(err error) *rpc.Error { return rpc.NewError(err).Shorten(maxErrorText) }

func encodeAll[T, M any](values []T, encode func(*T) *M) []*M {
	messages := make([]*M, len(values))
	for i := range values {
		messages[i] = encode(&values[i])
	}
	return messages
}

func decodeAll[T, M any](messages []*M, decode func(*M) T) []T {
	if len(messages) == 0 {
		return nil
	}
	values := make([]T, len(messages))
	for i, m := range messages {
		values[i] = decode(m)
	}
	return values
}

func encodeRuns(runs []format.Run) []uint64 {
	numbers := make([]uint64, 0, 2*len(runs))
	for _, r := range runs {
		numbers = append(numbers, r.Offset, r.Length)
	}
	return numbers
}

func decodeRuns(numbers []uint64) []format.Run {
	if len(numbers) == 0 {
		return nil
	}
	runs := make([]format.Run, len(numbers)/2)
	for i := range runs {
		runs[i] = format.Run{Offset: numbers[2*i], Length: numbers[2*i+1]}
	}
	return runs
}

func encodeStamp(s *tree.Stamp) *transferpb.Stamp {
	return &transferpb.Stamp{
		Ino: s.Ino, Size: s.Size,
		MtimeSec: s.Mtime.Sec, MtimeNsec: s.Mtime.Nsec,
		CtimeSec: s.Ctime.Sec, CtimeNsec: s.Ctime.Nsec,
	}
}

func decodeStamp(m *transferpb.Stamp) tree.Stamp {
	return tree.Stamp{
		Ino: m.GetIno(), Size: m.GetSize(),
		Mtime: tree.Time{Sec: m.GetMtimeSec(), Nsec: m.GetMtimeNsec()},
		Ctime: tree.Time{Sec: m.GetCtimeSec(), Nsec: m.GetCtimeNsec()},
	}
}

func encodeXattr(x *format.Xattr) *transferpb.Xattr {
	return &transferpb.Xattr{Name: x.Name, Value: x.Value}
}

func decodeXattr(m *transferpb.Xattr) format.Xattr {
	return format.Xattr{Name: m.GetName(), Value: m.GetValue()}
}

func encodeEntry(e *tree.Entry) *transferpb.Entry {
	return &transferpb.Entry{
		Path: e.Path, Stamp: encodeStamp(&e.Stamp), Dev: e.Dev,
		Mode: e.Mode, Uid: e.UID, Gid: e.GID, Nlink: e.Nlink, Rdev: e.Rdev,
		AtimeSec: e.Atime.Sec, AtimeNsec: e.Atime.Nsec,
		Target: e.Target, Xattrs: encodeAll(e.Xattrs, encodeXattr),
		ArchiveOrder: e.ArchiveOrder, Lost: e.Lost, Error: encodeError(e.Err),
	}
}

func decodeEntry(m *transferpb.Entry) tree.Entry {
	return tree.Entry{
		Path: m.GetPath(), Stamp: decodeStamp(m.GetStamp()), Dev: m.GetDev(),
		Mode: m.GetMode(), UID: m.GetUid(), GID: m.GetGid(), Nlink: m.GetNlink(), Rdev: m.GetRdev(),
		Atime:  tree.Time{Sec: m.GetAtimeSec(), Nsec: m.GetAtimeNsec()},
		Target: m.GetTarget(), Xattrs: decodeAll(m.GetXattrs(), decodeXattr),
		ArchiveOrder: m.GetArchiveOrder(), Lost: m.GetLost(), Err: m.GetError().Err(),
	}
}

func encodeWant(w *tree.Want) *transferpb.Want {
	return &transferpb.Want{Path: w.Path, Stamp: encodeStamp(&w.Stamp), Offset: w.Offset, End: w.End}
}

func decodeWant(m *transferpb.Want) tree.Want {
	return tree.Want{Path: m.GetPath(), Stamp: decodeStamp(m.GetStamp()), Offset: m.GetOffset(), End: m.GetEnd()}
}

func encodePiece(p *tree.Piece) *transferpb.Piece {
	return &transferpb.Piece{At: p.At, Runs: encodeRuns(p.Runs), Next: p.Next, Error: encodeError(p.Err)}
}

func decodePiece(m *transferpb.Piece) tree.Piece {
	return tree.Piece{At: m.GetAt(), Runs: decodeRuns(m.GetRuns()), Next: m.GetNext(), Err: m.GetError().Err()}
}

func encodeChange(ch *tree.Change) *transferpb.Change {
	return &transferpb.Change{Verb: transferpb.Change_Verb(ch.Verb), Entry: encodeEntry(&ch.Entry), At: ch.At, Runs: encodeRuns(ch.Runs)}
}

func decodeChange(m *transferpb.Change) tree.Change {
	return tree.Change{Verb: tree.Verb(m.GetVerb()), Entry: decodeEntry(m.GetEntry()), At: m.GetAt(), Runs: decodeRuns(m.GetRuns())}
}

func encodeOutcome(err *error) *transferpb.Outcome {
	return &transferpb.Outcome{Error: encodeError(*err)}
}

func decodeOutcome(m *transferpb.Outcome) error { return m.GetError().Err() }

func encodePartial(p tree.Partial) *transferpb.Partial {
	return &transferpb.Partial{Id: p.ID, Done: p.Done, InOrder: p.InOrder, From: p.From}
}

func decodePartial(m *transferpb.Partial) tree.Partial {
	return tree.Partial{ID: m.GetId(), Done: m.GetDone(), InOrder: m.GetInOrder(), From: m.GetFrom()}
}
