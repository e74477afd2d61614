package lane

import (
	"io"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/rpc/transferpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Volume is what lanes give access to. It must be safe for concurrent use, and
// check its arguments. The methods that a Client has too are described there.
type Volume interface {
	// ListPage returns the entries after a position, and where to go on, which is 0 at the end.
	ListPage(dir, prefix string, after uint64) (page []tree.Entry, next uint64, err error)
	// ListPathsPage is ListPage for entries that have only their paths.
	ListPathsPage(dir string, after uint64) (page []tree.Entry, next uint64, err error)
	Stat(paths []string) ([]tree.Entry, error)
	Read(wants []tree.Want, buf []byte) ([]tree.Piece, error)
	Apply(changes []tree.Change, data []byte) ([]error, error)
	Begin(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error)
	Join(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error)
	Write(id uint64, runs []format.Run, data []byte) error
	Mark(id uint64, chunk int) error
	End(id uint64, whole bool) error
	Sync() error
	Limits() (tree.Limits, error)
	Exchange(*boardpb.Report) (*boardpb.Reply, error)
	// Err is not nil once no call can succeed any more.
	Err() error
}

// Serve answers one lane of a Client until it fails or closes.
func Serve(conn io.ReadWriter, v Volume) error {
	l := &lane{conn: conn}
	for {
		if err := serveOne(l, v); err != nil {
			return err
		}
	}
}

func serveOne(l *lane, v Volume) error {
	request, dataSize, err := l.receiveRequest()
	if err != nil {
		return err
	}
	refusal := requireKnown(request)
	if read := request.GetRead(); read != nil && refusal == nil {
		return serveRead(l, v, read)
	}
	// The data of a refused request is read too, or it would be taken for the next frame.
	buf := tree.GetBuffer(dataSize)
	defer tree.PutBuffer(buf)
	if _, err := io.ReadFull(l.conn, *buf); err != nil {
		return err
	}
	if refusal != nil {
		return l.send(&transferpb.Answer{Error: encodeError(refusal)}, nil)
	}
	answer, failure := dispatch(v, request, *buf)
	// Ending the lane ends the job, which would otherwise go on to report every file as failed.
	if err := v.Err(); err != nil {
		return err
	}
	answer.Error = encodeError(failure)
	return l.send(answer, nil)
}

func serveRead(l *lane, v Volume, r *transferpb.ReadRequest) error {
	buf := tree.GetBuffer(tree.WholeBlocks(uint64(r.GetBufferSize())))
	defer tree.PutBuffer(buf)
	pieces, err := v.Read(decodeAll(r.GetWants(), decodeWant), *buf)
	// Only the blocks of the pieces are sent. The rest of the buffer may hold another user's bytes.
	var used uint64
	for _, p := range pieces {
		used += tree.WholeBlocks(tree.LengthOf(p.Runs))
	}
	result := &transferpb.ReadAnswer{Pieces: encodeAll(pieces, encodePiece)}
	return l.send(&transferpb.Answer{Error: encodeError(err), Result: &transferpb.Answer_Read{Read: result}}, (*buf)[:used])
}

// dispatch calls any method but Read, the only one whose answer has data.
func dispatch(v Volume, request *transferpb.Request, data []byte) (*transferpb.Answer, error) {
	answer := new(transferpb.Answer)
	switch m := request.GetMethod().(type) {
	case *transferpb.Request_List:
		page, next, err := listPage(v, m.List)
		answer.Result = &transferpb.Answer_List{List: &transferpb.ListAnswer{Entries: encodeAll(page, encodeEntry), Next: next}}
		return answer, err
	case *transferpb.Request_Stat:
		page, err := v.Stat(m.Stat.GetPaths())
		answer.Result = &transferpb.Answer_Stat{Stat: &transferpb.StatAnswer{Entries: encodeAll(page, encodeEntry)}}
		return answer, err
	case *transferpb.Request_Apply:
		errs, err := v.Apply(decodeAll(m.Apply.GetChanges(), decodeChange), data)
		answer.Result = &transferpb.Answer_Apply{Apply: &transferpb.ApplyAnswer{Outcomes: encodeAll(errs, encodeOutcome)}}
		return answer, err
	case *transferpb.Request_Begin:
		e := decodeEntry(m.Begin.GetEntry())
		partial, err := v.Begin(&e, [tree.SourceHashSize]byte(m.Begin.GetSourceHash()), int(m.Begin.GetChunks()))
		answer.Result = &transferpb.Answer_Begin{Begin: encodePartial(partial)}
		return answer, err
	case *transferpb.Request_Join:
		e := decodeEntry(m.Join.GetEntry())
		partial, err := v.Join(&e, [tree.SourceHashSize]byte(m.Join.GetSourceHash()), int(m.Join.GetChunks()))
		answer.Result = &transferpb.Answer_Begin{Begin: encodePartial(partial)}
		return answer, err
	case *transferpb.Request_Write:
		return answer, v.Write(m.Write.GetPartial(), decodeRuns(m.Write.GetRuns()), data)
	case *transferpb.Request_Mark:
		return answer, v.Mark(m.Mark.GetPartial(), int(m.Mark.GetChunk()))
	case *transferpb.Request_End:
		return answer, v.End(m.End.GetPartial(), m.End.GetWhole())
	case *transferpb.Request_Sync:
		return answer, v.Sync()
	case *transferpb.Request_Limits:
		limits, err := v.Limits()
		answer.Result = &transferpb.Answer_Limits{Limits: &transferpb.Limits{PackBelow: limits.PackBelow, ChunkSize: limits.ChunkSize}}
		return answer, err
	case *transferpb.Request_Exchange:
		reply, err := v.Exchange(m.Exchange)
		answer.Result = &transferpb.Answer_Exchange{Exchange: reply}
		return answer, err
	}
	return answer, rpc.UnknownMethod("transfer")
}

func listPage(v Volume, r *transferpb.ListRequest) (page []tree.Entry, next uint64, err error) {
	if r.GetPathsOnly() {
		return v.ListPathsPage(r.GetDir(), r.GetAfter())
	}
	return v.ListPage(r.GetDir(), r.GetPrefix(), r.GetAfter())
}
