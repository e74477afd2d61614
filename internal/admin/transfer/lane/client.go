package lane

import (
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/rpc/transferpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Client is a Volume in another process, as a tree.Tree. It is safe for concurrent use.
type Client struct {
	// idle has the lanes that no call is using. One that has failed leaves nil in
	// its place, or else calls would wait for ever once all had failed.
	idle chan *lane
}

// NewClient returns a tree that makes as many calls at once as it has connections to Serve.
func NewClient(conns []io.ReadWriter) *Client {
	c := &Client{idle: make(chan *lane, len(conns))}
	for _, conn := range conns {
		c.idle <- &lane{conn: conn}
	}
	return c
}

// call sends a request with some data, and puts the data of the answer in buf.
func (c *Client) call(request *transferpb.Request, data, buf []byte) (*transferpb.Answer, error) {
	l := <-c.idle
	if l == nil {
		c.idle <- nil
		return nil, tree.ErrGone
	}
	answer, err := l.exchange(request, data, buf)
	if err != nil {
		c.idle <- nil // it may be in the middle of a frame
		return nil, tree.ErrGone
	}
	c.idle <- l
	return answer, answer.GetError().Err()
}

func (l *lane) exchange(request *transferpb.Request, data, buf []byte) (*transferpb.Answer, error) {
	if err := l.send(request, data); err != nil {
		return nil, err
	}
	header, dataSize, err := l.receive()
	if err != nil {
		return nil, err
	}
	answer := new(transferpb.Answer)
	if proto.Unmarshal(header, answer) != nil || dataSize > uint64(len(buf)) {
		return nil, errMessage
	}
	_, err = io.ReadFull(l.conn, buf[:dataSize])
	return answer, err
}

// List implements tree.Tree.
func (c *Client) List(dir, prefix string, each func([]tree.Entry)) error {
	return c.list(&transferpb.ListRequest{Dir: dir, Prefix: prefix}, each)
}

// ListPaths implements tree.Tree.
func (c *Client) ListPaths(dir string, each func([]string)) error {
	return c.list(&transferpb.ListRequest{Dir: dir, PathsOnly: true}, func(page []tree.Entry) { each(tree.PathsOf(page)) })
}

func (c *Client) list(r *transferpb.ListRequest, each func([]tree.Entry)) error {
	for {
		answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_List{List: r}}, nil, nil)
		if entries := answer.GetList().GetEntries(); len(entries) > 0 {
			each(decodeAll(entries, decodeEntry))
		}
		r.After = answer.GetList().GetNext()
		if err != nil || r.After == 0 {
			return err
		}
	}
}

// Stat implements tree.Tree.
func (c *Client) Stat(paths []string) ([]tree.Entry, error) {
	r := &transferpb.StatRequest{Paths: paths[:min(len(paths), tree.PageEntries)]}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Stat{Stat: r}}, nil, nil)
	return decodeAll(answer.GetStat().GetEntries(), decodeEntry), err
}

// Read implements tree.Tree.
func (c *Client) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	r := &transferpb.ReadRequest{Wants: encodeAll(wants, encodeWant), BufferSize: uint32(len(buf))}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Read{Read: r}}, nil, buf)
	return decodeAll(answer.GetRead().GetPieces(), decodePiece), err
}

// Apply implements tree.Tree.
func (c *Client) Apply(changes []tree.Change, data []byte) ([]error, error) {
	r := &transferpb.ApplyRequest{Changes: encodeAll(changes, encodeChange)}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Apply{Apply: r}}, data, nil)
	return decodeAll(answer.GetApply().GetOutcomes(), decodeOutcome), err
}

// Begin implements tree.Tree.
func (c *Client) Begin(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	r := &transferpb.BeginRequest{Entry: encodeEntry(e), SourceHash: source[:], Chunks: uint32(chunks)}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Begin{Begin: r}}, nil, nil)
	return decodePartial(answer.GetBegin()), err
}

// Join implements tree.Tree.
func (c *Client) Join(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	r := &transferpb.BeginRequest{Entry: encodeEntry(e), SourceHash: source[:], Chunks: uint32(chunks)}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Join{Join: r}}, nil, nil)
	return decodePartial(answer.GetBegin()), err
}

// Write implements tree.Tree.
func (c *Client) Write(id uint64, runs []format.Run, data []byte) error {
	r := &transferpb.WriteRequest{Partial: id, Runs: encodeRuns(runs)}
	_, err := c.call(&transferpb.Request{Method: &transferpb.Request_Write{Write: r}}, data, nil)
	return err
}

// Mark implements tree.Tree.
func (c *Client) Mark(id uint64, chunk int) error {
	r := &transferpb.MarkRequest{Partial: id, Chunk: uint32(chunk)}
	_, err := c.call(&transferpb.Request{Method: &transferpb.Request_Mark{Mark: r}}, nil, nil)
	return err
}

// End implements tree.Tree.
func (c *Client) End(id uint64, whole bool) error {
	r := &transferpb.EndRequest{Partial: id, Whole: whole}
	_, err := c.call(&transferpb.Request{Method: &transferpb.Request_End{End: r}}, nil, nil)
	return err
}

// Sync implements tree.Tree.
func (c *Client) Sync() error {
	r := &transferpb.SyncRequest{}
	_, err := c.call(&transferpb.Request{Method: &transferpb.Request_Sync{Sync: r}}, nil, nil)
	return err
}

// Limits returns the sizes that suit all of the volume's repos. It fails if there is none.
func (c *Client) Limits() (tree.Limits, error) {
	r := &transferpb.LimitsRequest{}
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Limits{Limits: r}}, nil, nil)
	limits := answer.GetLimits()
	return tree.Limits{PackBelow: limits.GetPackBelow(), ChunkSize: limits.GetChunkSize()}, err
}

// Exchange passes a worker's report to the volume's job board.
func (c *Client) Exchange(r *boardpb.Report) (*boardpb.Reply, error) {
	answer, err := c.call(&transferpb.Request{Method: &transferpb.Request_Exchange{Exchange: r}}, nil, nil)
	return answer.GetExchange(), err
}
