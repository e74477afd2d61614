package lane

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/transferpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A fakeVolume gives set answers, and keeps what it was asked. Its other methods panic.
type fakeVolume struct {
	Volume
	entries []tree.Entry
	pieces  []tree.Piece
	errs    []error
	partial tree.Partial

	wants   []tree.Want
	changes []tree.Change
	begun   tree.Entry
	data    []byte
}

func (*fakeVolume) Err() error { return nil }

func (v *fakeVolume) Stat([]string) ([]tree.Entry, error) { return v.entries, nil }

func (v *fakeVolume) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	v.wants = wants
	copy(buf, v.data)
	return v.pieces, nil
}

func (v *fakeVolume) Apply(changes []tree.Change, data []byte) ([]error, error) {
	v.changes, v.data = changes, bytes.Clone(data)
	return v.errs, nil
}

func (v *fakeVolume) Begin(e *tree.Entry, _ [tree.SourceHashSize]byte, _ int) (tree.Partial, error) {
	v.begun = *e
	return v.partial, nil
}

// connect returns the client's end of a lane to v.
func connect(t *testing.T, v Volume) io.ReadWriter {
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close() })
	go func() {
		_ = Serve(far, v) // the client learns of it when the lane closes
		far.Close()
	}()
	return near
}

// filled returns a value in which every field, at any depth, is set, and no two numbers
// or strings are the same. So a field that is added later must be carried too.
func filled[T any](t *testing.T) (value T) {
	var count uint64
	var fill func(reflect.Value)
	fill = func(v reflect.Value) {
		count++
		switch {
		case v.Type() == reflect.TypeFor[error]():
			v.Set(reflect.ValueOf(&rpc.Error{Text: fmt.Sprint("\xff", count), Errno: uint32(count)}))
		case v.Type() == reflect.TypeFor[tree.Verb]():
			v.SetUint(uint64(tree.Remove))
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				fill(v.Field(i))
			}
		case v.Kind() == reflect.Slice:
			v.Set(reflect.MakeSlice(v.Type(), 2, 2))
			fill(v.Index(0))
			fill(v.Index(1))
		case v.Kind() == reflect.String:
			v.SetString(fmt.Sprint("not UTF-8 \xff\x00", count))
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		case v.CanUint():
			v.SetUint(1<<(v.Type().Bits()-1) + count)
		case v.CanInt():
			v.SetInt(-1<<(v.Type().Bits()-1) + int64(count))
		default:
			t.Fatalf("cannot fill a %v", v.Type())
		}
	}
	fill(reflect.ValueOf(&value).Elem())
	return value
}

// wantSame compares every field. Of an error that is its text, since a message has state of its own.
func wantSame[T any](t *testing.T, got, want T) {
	t.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		t.Errorf("got  %q\nwant %q", g, w)
	}
}

func TestEveryFieldComesBack(t *testing.T) {
	v := &fakeVolume{entries: filled[[]tree.Entry](t), pieces: filled[[]tree.Piece](t), partial: filled[tree.Partial](t)}
	for i := range v.pieces {
		v.pieces[i].Runs[0].Length, v.pieces[i].Runs[1].Length = 1, 2 // they must fit in the buffer
	}
	c := NewClient([]io.ReadWriter{connect(t, v)})

	entries, err := c.Stat(nil)
	must(t, err)
	wantSame(t, entries, v.entries)
	wantSame(t, tree.Errno(entries[1].Err), tree.Errno(v.entries[1].Err))

	changes, data := filled[[]tree.Change](t), []byte("contents")
	_, err = c.Apply(changes, data)
	must(t, err)
	wantSame(t, v.changes, changes)

	wants, buf := filled[[]tree.Want](t), make([]byte, 2*tree.Block)
	pieces, err := c.Read(wants, buf)
	must(t, err)
	wantSame(t, v.wants, wants)
	wantSame(t, pieces, v.pieces)
	wantSame(t, tree.Errno(pieces[1].Err), tree.Errno(v.pieces[1].Err))
	wantSame(t, buf[:len(data)], data)

	partial, err := c.Begin(&v.entries[0], [tree.SourceHashSize]byte{}, 1)
	must(t, err)
	wantSame(t, v.begun, v.entries[0])
	wantSame(t, partial, v.partial)
}

func TestVerbsHaveTheNumbersOfTheProtocol(t *testing.T) {
	for verb, want := range map[tree.Verb]transferpb.Change_Verb{
		tree.Make: transferpb.Change_MAKE, tree.Update: transferpb.Change_UPDATE, tree.Link: transferpb.Change_LINK, tree.Remove: transferpb.Change_REMOVE,
	} {
		wantSame(t, encodeChange(&tree.Change{Verb: verb}).GetVerb(), want)
	}
}

func TestAWholeBatchOfFailuresKeepsItsErrnos(t *testing.T) {
	v := &fakeVolume{errs: []error{nil, tree.ErrChanged}}
	for len(v.errs) < tree.MaxBatch {
		v.errs = append(v.errs, fmt.Errorf("%s: %w", strings.Repeat("long", 1000), errors.Join(syscall.EIO, syscall.ENOENT)))
	}
	errs, err := NewClient([]io.ReadWriter{connect(t, v)}).Apply(make([]tree.Change, tree.MaxBatch), nil)
	must(t, err)
	must(t, errs[0])
	wantSame(t, errs[1].Error(), tree.ErrChanged.Error())
	wantSame(t, tree.Errno(errs[1]), syscall.ESTALE)
	wantSame(t, tree.Errno(errs[tree.MaxBatch-1]), syscall.EIO)
}

func applyRequest(changes ...*transferpb.Change) *transferpb.Request {
	return &transferpb.Request{Method: &transferpb.Request_Apply{Apply: &transferpb.ApplyRequest{Changes: changes}}}
}

func readRequest(r *transferpb.ReadRequest) *transferpb.Request {
	return &transferpb.Request{Method: &transferpb.Request_Read{Read: r}}
}

func withUnknownField[M proto.Message](m M) M {
	m.ProtoReflect().SetUnknown(protowire.AppendBytes(protowire.AppendTag(nil, 99, protowire.BytesType), nil))
	return m
}

func TestARequestOfALaterReleaseIsRefused(t *testing.T) {
	v := new(fakeVolume)
	c := NewClient([]io.ReadWriter{connect(t, v)})
	for name, request := range map[string]*transferpb.Request{
		"method": withUnknownField(&transferpb.Request{}),
		"verb":   applyRequest(&transferpb.Change{Verb: 256}),
		"stamp":  applyRequest(&transferpb.Change{Entry: &transferpb.Entry{Stamp: withUnknownField(&transferpb.Stamp{})}}),
		"xattr":  applyRequest(&transferpb.Change{Entry: &transferpb.Entry{Xattrs: []*transferpb.Xattr{withUnknownField(&transferpb.Xattr{})}}}),
		"want":   readRequest(&transferpb.ReadRequest{Wants: []*transferpb.Want{withUnknownField(&transferpb.Want{})}}),
	} {
		data := []byte("contents")
		if request.GetRead() != nil {
			data = nil
		}
		_, err := c.call(request, data, nil)
		if err == nil || !strings.Contains(err.Error(), "run the same version everywhere") || v.changes != nil || v.wants != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	_, err := c.Stat(nil)
	must(t, err)
}

// The check by hand must reach every message that rpc.RequireKnown would, including any that is added later.
func TestAnUnknownFieldIsFoundAtAnyDepth(t *testing.T) {
	for _, request := range []*transferpb.Request{
		applyRequest(encodeAll(filled[[]tree.Change](t), encodeChange)...),
		readRequest(&transferpb.ReadRequest{Wants: encodeAll(filled[[]tree.Want](t), encodeWant)}),
		{Method: &transferpb.Request_Begin{Begin: &transferpb.BeginRequest{Entry: encodeEntry(new(filled[tree.Entry](t)))}}},
	} {
		must(t, requireKnown(request))
		must(t, protorange.Range(request.ProtoReflect(), func(at protopath.Values) error {
			if m, ok := at.Index(-1).Value.Interface().(protoreflect.Message); ok {
				withUnknownField(m.Interface())
				if err := requireKnown(request); !errors.Is(err, rpc.ErrUnknownOption) {
					t.Errorf("%v: %v", at.Path, err)
				}
				m.SetUnknown(nil)
			}
			return nil
		}))
	}
}

func frameOf(t testing.TB, request *transferpb.Request, data []byte) []byte {
	var wire bytes.Buffer
	must(t, (&lane{conn: &wire}).send(request, data))
	return wire.Bytes()
}

func lengthsOf(header, data int) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(header)), uint32(data))
}

func TestAFrameOverALimitEndsTheLane(t *testing.T) {
	for name, frame := range map[string][]byte{
		"header":         lengthsOf(maxHeader+1, 0),
		"data":           lengthsOf(0, tree.MaxBuffer+1),
		"not protobuf":   append(lengthsOf(1, 0), 0xff),
		"changes":        frameOf(t, applyRequest(make([]*transferpb.Change, tree.MaxBatch+1)...), nil),
		"half a run":     frameOf(t, applyRequest(&transferpb.Change{Runs: []uint64{1}}), nil),
		"wants":          frameOf(t, readRequest(&transferpb.ReadRequest{Wants: make([]*transferpb.Want, tree.MaxBatch+1)}), nil),
		"buffer":         frameOf(t, readRequest(&transferpb.ReadRequest{BufferSize: tree.MaxBuffer + 1}), nil),
		"read with data": frameOf(t, readRequest(&transferpb.ReadRequest{}), []byte("x")),
		"source hash":    frameOf(t, &transferpb.Request{Method: &transferpb.Request_Begin{Begin: &transferpb.BeginRequest{}}}, nil),
	} {
		if err := Serve(bytes.NewBuffer(frame), new(fakeVolume)); !errors.Is(err, errMessage) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTooLargeABatchIsNotDecoded(t *testing.T) {
	// Decoding would join these into one request.
	header := bytes.Repeat(frameOf(t, applyRequest(make([]*transferpb.Change, 1000)...), nil)[lengthsSize:], 100)
	frame := append(lengthsOf(len(header), 0), header...)
	allocations := testing.AllocsPerRun(1, func() {
		if err := Serve(bytes.NewBuffer(frame), new(fakeVolume)); !errors.Is(err, errMessage) {
			t.Error(err)
		}
	})
	if allocations > 100 {
		t.Errorf("%v allocations", allocations)
	}
}

// An addressConn notes the slices that it is given.
type addressConn struct {
	io.ReadWriter
	seen map[*byte]bool
}

func (c addressConn) Read(p []byte) (int, error) {
	c.seen[&p[0]] = true
	return c.ReadWriter.Read(p)
}

func (c addressConn) Write(p []byte) (int, error) {
	c.seen[&p[0]] = true
	return c.ReadWriter.Write(p)
}

func TestFileDataIsNotCopied(t *testing.T) {
	v := &fakeVolume{pieces: []tree.Piece{{Runs: []format.Run{{Length: tree.Block}}}}}
	conn := addressConn{connect(t, v), map[*byte]bool{}}
	c, data, buf := NewClient([]io.ReadWriter{conn}), make([]byte, tree.Block), make([]byte, tree.Block)
	_, err := c.Apply(nil, data)
	must(t, err)
	_, err = c.Read(nil, buf)
	must(t, err)
	if !conn.seen[&data[0]] || !conn.seen[&buf[0]] {
		t.Error("the connection was not given the caller's buffers")
	}
}

func FuzzReceive(f *testing.F) {
	seed := tree.Change{Entry: tree.Entry{Path: "a/b", Mode: 0o100644}, At: 1, Runs: []format.Run{{Length: 2}}}
	f.Add(frameOf(f, applyRequest(encodeChange(&seed)), []byte("abc")))
	f.Fuzz(func(t *testing.T, frame []byte) {
		request, size, err := (&lane{conn: bytes.NewBuffer(frame)}).receiveRequest()
		if err != nil {
			return
		}
		if size > tree.MaxBuffer {
			t.Fatalf("admitted %d bytes", size)
		}
		for _, ch := range decodeAll(request.GetApply().GetChanges(), decodeChange) {
			if data, err := tree.BytesOf(frame, ch.At, ch.Runs); err == nil && uint64(len(data)) != tree.LengthOf(ch.Runs) {
				t.Fatalf("%d bytes for %v", len(data), ch.Runs)
			}
		}
	})
}

// BenchmarkRequireKnown is the check of a page of new files.
func BenchmarkRequireKnown(b *testing.B) {
	now := tree.Time{Sec: 1 << 30, Nsec: 1 << 29}
	e := tree.Entry{Path: "some/dir/file", Stamp: tree.Stamp{Ino: 1, Size: 1, Mtime: now, Ctime: now}, Dev: 1, Mode: 0o100644, UID: 1, GID: 1, Nlink: 1, Atime: now}
	changes := make([]*transferpb.Change, tree.PageEntries)
	for i := range changes {
		changes[i] = encodeChange(&tree.Change{Entry: e, At: 1, Runs: []format.Run{{Length: 1}}})
	}
	request := applyRequest(changes...)
	b.ReportAllocs()
	for b.Loop() {
		must(b, requireKnown(request))
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(changes)), "ns/file")
}
