package lane

import (
	"io"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Serve answers one lane of a Remote until it fails or closes.
func Serve(conn io.ReadWriter, v Served) error {
	for l := newLane(conn); ; {
		if err := serveOne(v, l); err != nil {
			return err
		}
	}
}

func serveOne(v Served, l *lane) error {
	var r request
	size, err := receive(l, &r)
	if err != nil {
		return err
	}
	if len(r.Wants) > tree.MaxBatch || len(r.Changes) > tree.MaxBatch || r.N > tree.MaxBuffer {
		return errMessage
	}
	if r.Method == methodRead {
		return serveRead(v, l, &r)
	}
	buf := tree.GetBuffer(size)
	defer tree.PutBuffer(buf)
	if _, err := io.ReadFull(l.conn, *buf); err != nil {
		return err
	}
	var a answer
	a.Fault = tree.FaultOf(dispatch(v, &r, *buf, &a))
	if err := v.Err(); err != nil {
		return err // every later call would fail too
	}
	return send(l, &a, nil)
}

func serveRead(v Served, l *lane, r *request) error {
	buf := tree.GetBuffer(tree.WholeBlocks(uint64(r.N)))
	defer tree.PutBuffer(buf)
	pieces, err := v.Read(r.Wants, *buf)
	var used uint64
	for _, p := range pieces {
		used += tree.WholeBlocks(tree.LengthOf(p.Runs))
	}
	return send(l, &answer{Pieces: pieces, Fault: tree.FaultOf(err)}, (*buf)[:used])
}

func dispatch(v Served, r *request, data []byte, a *answer) (err error) {
	switch r.Method {
	case methodList:
		a.Entries, a.Next, err = v.ListPage(r.Name, r.Prefix, r.ID)
	case methodStat:
		a.Entries, err = v.Stat(r.Paths)
	case methodApply:
		a.Faults, err = v.Apply(r.Changes, data)
	case methodBegin:
		a.Partial, err = v.Begin(&r.Entry, r.Stamp, int(r.N))
	case methodWrite:
		err = v.Write(r.ID, r.Runs, data)
	case methodMark:
		err = v.Mark(r.ID, int(r.N))
	case methodEnd:
		err = v.End(r.ID, r.Whole)
	case methodSync:
		err = v.Sync()
	case methodLimits:
		a.Limits, err = v.Limits()
	case methodClaim:
		a.Claimed, err = v.AcquireLease(r.Name)
	case methodRelease:
		err = v.ReleaseLease(r.Name)
	default:
		err = syscall.ENOSYS
	}
	return err
}

// Served is what a lane gives access to.
type Served interface {
	ListPage(dir, prefix string, after uint64) (page []tree.Entry, next uint64, err error)
	Stat(paths []string) ([]tree.Entry, error)
	Read(wants []tree.Want, buf []byte) ([]tree.Piece, error)
	Apply(changes []tree.Change, data []byte) ([]tree.Fault, error)
	Begin(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error)
	Write(id uint64, runs []format.Run, data []byte) error
	Mark(id uint64, chunk int) error
	End(id uint64, whole bool) error
	Sync() error
	Limits() (tree.Limits, error)
	AcquireLease(name string) (bool, error)
	ReleaseLease(name string) error
	Err() error
}
