package transfer

import (
	"io"
	"syscall"
)

// Serve answers one lane of a Remote until it fails or closes.
func (v *Volume) Serve(conn io.ReadWriter) error {
	for l := newLane(conn); ; {
		if err := v.serveOne(l); err != nil {
			return err
		}
	}
}

func (v *Volume) serveOne(l *lane) error {
	var r request
	size, err := receive(l, &r)
	if err != nil {
		return err
	}
	if len(r.Wants) > maxBatch || len(r.Changes) > maxBatch || r.N > maxBuffer {
		return errMessage
	}
	if r.Method == methodRead {
		return v.serveRead(l, &r)
	}
	buf := getBuffer(size)
	defer putBuffer(buf)
	if _, err := io.ReadFull(l.conn, *buf); err != nil {
		return err
	}
	var a answer
	a.Fault = faultOf(v.answer(&r, *buf, &a))
	if err := v.client.Err(); err != nil {
		return err // every later call would fail too
	}
	return send(l, &a, nil)
}

func (v *Volume) serveRead(l *lane, r *request) error {
	buf := getBuffer(wholeBlocks(uint64(r.N)))
	defer putBuffer(buf)
	pieces, err := v.Read(r.Wants, *buf)
	var used uint64
	for _, p := range pieces {
		used += wholeBlocks(lengthOf(p.Runs))
	}
	return send(l, &answer{Pieces: pieces, Fault: faultOf(err)}, (*buf)[:used])
}

func (v *Volume) answer(r *request, data []byte, a *answer) (err error) {
	switch r.Method {
	case methodList:
		a.Entries, a.Next, err = v.listPage(r.Name, r.Prefix, r.ID)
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
		a.Claimed, err = v.Claim(r.Name)
	case methodRelease:
		err = v.Release(r.Name)
	default:
		err = syscall.ENOSYS
	}
	return err
}
