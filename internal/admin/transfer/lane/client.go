package lane

import (
	"io"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Client is a Volume in another process. It is also a Board.
type Client struct{ idle chan *lane }

// NewClient returns a tree that makes as many calls at once as it has connections to Volume.Serve.
func NewClient(conns []io.ReadWriter) *Client {
	r := &Client{make(chan *lane, len(conns))}
	for _, conn := range conns {
		r.idle <- newLane(conn)
	}
	return r
}

// call sends a request with some data, and puts the data of the answer in buf.
func (r *Client) call(q request, data, buf []byte) (a answer, err error) {
	l := <-r.idle
	if l == nil {
		r.idle <- nil
		return a, tree.ErrGone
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
		return a, tree.ErrGone
	}
	r.idle <- l
	return a, a.Fault.Err()
}

func (r *Client) do(q request) error {
	_, err := r.call(q, nil, nil)
	return err
}

// List implements Tree.
func (r *Client) List(dir, prefix string, each func([]tree.Entry)) error {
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
func (r *Client) Stat(paths []string) ([]tree.Entry, error) {
	a, err := r.call(request{Method: methodStat, Paths: paths[:min(len(paths), tree.PageEntries)]}, nil, nil)
	return a.Entries, err
}

// Read implements Tree.
func (r *Client) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	a, err := r.call(request{Method: methodRead, Wants: wants, N: uint32(len(buf))}, nil, buf)
	return a.Pieces, err
}

// Apply implements Tree.
func (r *Client) Apply(changes []tree.Change, data []byte) ([]tree.Fault, error) {
	a, err := r.call(request{Method: methodApply, Changes: changes}, data, nil)
	return a.Faults, err
}

// Begin implements Tree.
func (r *Client) Begin(e *tree.Entry, stamp [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	a, err := r.call(request{Method: methodBegin, Entry: *e, Stamp: stamp, N: uint32(chunks)}, nil, nil)
	return a.Partial, err
}

// Write implements Tree.
func (r *Client) Write(id uint64, runs []format.Run, data []byte) error {
	_, err := r.call(request{Method: methodWrite, ID: id, Runs: runs}, data, nil)
	return err
}

// Mark implements Tree.
func (r *Client) Mark(id uint64, chunk int) error {
	return r.do(request{Method: methodMark, ID: id, N: uint32(chunk)})
}

// End implements Tree.
func (r *Client) End(id uint64, whole bool) error {
	return r.do(request{Method: methodEnd, ID: id, Whole: whole})
}

// Sync implements Tree.
func (r *Client) Sync() error { return r.do(request{Method: methodSync}) }

// Limits is that of the Volume.
func (r *Client) Limits() (tree.Limits, error) {
	a, err := r.call(request{Method: methodLimits}, nil, nil)
	return a.Limits, err
}

// AcquireLease implements Board.
func (r *Client) AcquireLease(name string) (bool, error) {
	a, err := r.call(request{Method: methodClaim, Name: name}, nil, nil)
	return a.Claimed, err
}

// ReleaseLease implements Board.
func (r *Client) ReleaseLease(name string) error {
	return r.do(request{Method: methodRelease, Name: name})
}
