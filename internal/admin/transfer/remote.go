package transfer

import (
	"errors"
	"io"

	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrGone ends a job whose scoutd has stopped.
var ErrGone = errors.New("scoutd stopped before it had answered; see its log, and run the command again")

// A Remote is a Volume in another process. It is also a Board.
type Remote struct{ idle chan *lane }

// NewRemote returns a tree that makes as many calls at once as it has connections to Volume.Serve.
func NewRemote(conns []io.ReadWriter) *Remote {
	r := &Remote{make(chan *lane, len(conns))}
	for _, conn := range conns {
		r.idle <- newLane(conn)
	}
	return r
}

// call sends a request with some data, and puts the data of the answer in buf.
func (r *Remote) call(q request, data, buf []byte) (a answer, err error) {
	l := <-r.idle
	if l == nil {
		r.idle <- nil
		return a, ErrGone
	}
	var size uint64
	if err = send(l, &q, data); err == nil {
		size, err = receive(l, &a)
	}
	if err == nil {
		_, err = io.ReadFull(l.conn, buf[:min(size, uint64(len(buf)))])
	}
	if err != nil || size > uint64(len(buf)) {
		r.idle <- nil
		return a, ErrGone
	}
	r.idle <- l
	return a, a.Fault.err()
}

func (r *Remote) do(q request) error {
	_, err := r.call(q, nil, nil)
	return err
}

// List implements Tree.
func (r *Remote) List(dir, prefix string, each func([]Entry)) error {
	for after := uint64(0); ; {
		a, err := r.call(request{Method: methodList, Name: dir, Prefix: prefix, ID: after}, nil, nil)
		if len(a.Entries) > 0 {
			each(a.Entries)
		}
		if after = a.Next; err != nil || after == 0 {
			return err
		}
	}
}

// Stat implements Tree.
func (r *Remote) Stat(paths []string) ([]Entry, error) {
	a, err := r.call(request{Method: methodStat, Paths: paths[:min(len(paths), pageEntries)]}, nil, nil)
	return a.Entries, err
}

// Read implements Tree.
func (r *Remote) Read(wants []Want, buf []byte) ([]Piece, error) {
	a, err := r.call(request{Method: methodRead, Wants: wants, N: uint32(len(buf))}, nil, buf)
	return a.Pieces, err
}

// Apply implements Tree.
func (r *Remote) Apply(changes []Change, data []byte) ([]Fault, error) {
	a, err := r.call(request{Method: methodApply, Changes: changes}, data, nil)
	return a.Faults, err
}

// Begin implements Tree.
func (r *Remote) Begin(e *Entry, stamp [stampSize]byte, chunks int) (Partial, error) {
	a, err := r.call(request{Method: methodBegin, Entry: *e, Stamp: stamp, N: uint32(chunks)}, nil, nil)
	return a.Partial, err
}

// Write implements Tree.
func (r *Remote) Write(id uint64, runs []format.Run, data []byte) error {
	_, err := r.call(request{Method: methodWrite, ID: id, Runs: runs}, data, nil)
	return err
}

// Mark implements Tree.
func (r *Remote) Mark(id uint64, chunk int) error {
	return r.do(request{Method: methodMark, ID: id, N: uint32(chunk)})
}

// End implements Tree.
func (r *Remote) End(id uint64, whole bool) error {
	return r.do(request{Method: methodEnd, ID: id, Whole: whole})
}

// Sync implements Tree.
func (r *Remote) Sync() error { return r.do(request{Method: methodSync}) }

// Limits is that of the Volume.
func (r *Remote) Limits() (Limits, error) {
	a, err := r.call(request{Method: methodLimits}, nil, nil)
	return a.Limits, err
}

// Claim implements Board.
func (r *Remote) Claim(name string) (bool, error) {
	a, err := r.call(request{Method: methodClaim, Name: name}, nil, nil)
	return a.Claimed, err
}

// Release implements Board.
func (r *Remote) Release(name string) error { return r.do(request{Method: methodRelease, Name: name}) }
