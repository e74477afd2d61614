package lane

import (
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/transferpb"
)

// maxArguments bounds the fields of a method's message, where each element of a
// list counts as one. It allows for a whole batch and what goes with it.
const maxArguments = tree.MaxBatch + 16

// receiveRequest reads a frame up to its data, and fails unless it is within all limits.
func (l *lane) receiveRequest() (request *transferpb.Request, dataSize uint64, err error) {
	header, dataSize, err := l.receive()
	if err != nil {
		return nil, 0, err
	}
	// An empty message is two bytes in a header and about a hundred in memory. If a batch
	// were measured only once it is decoded, each lane could take hundreds of megabytes with it.
	if countArguments(header) > maxArguments {
		return nil, 0, errMessage
	}
	request = new(transferpb.Request)
	if proto.Unmarshal(header, request) != nil || !isWellFormed(request, dataSize) {
		return nil, 0, errMessage
	}
	return request, dataSize, nil
}

// countArguments counts the fields one level down in an encoded request. A method
// may be there several times, and decoding would join its lists, so all count.
func countArguments(header []byte) (count int) {
	eachField(header, func(arguments []byte) {
		eachField(arguments, func([]byte) { count++ })
	})
	return count
}

// eachField passes the bytes of each field of a message, or nil if it is a number.
// It stops at a field that is malformed, as decoding would.
func eachField(message []byte, visit func([]byte)) {
	for len(message) > 0 {
		_, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return
		}
		var value []byte
		if kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(message)
			value, _ = protowire.ConsumeBytes(message[tagSize:])
		}
		visit(value)
		message = message[size:]
	}
}

// isWellFormed checks what the Volume cannot: the sizes of what must be allocated
// before it is called, and what converting the request to its types would lose.
func isWellFormed(request *transferpb.Request, dataSize uint64) bool {
	switch m := request.GetMethod().(type) {
	case *transferpb.Request_Read:
		return len(m.Read.GetWants()) <= tree.MaxBatch && m.Read.GetBufferSize() <= tree.MaxBuffer && dataSize == 0
	case *transferpb.Request_Apply:
		hasHalfRun := func(ch *transferpb.Change) bool { return len(ch.GetRuns())%2 != 0 }
		return len(m.Apply.GetChanges()) <= tree.MaxBatch && !slices.ContainsFunc(m.Apply.GetChanges(), hasHalfRun)
	case *transferpb.Request_Begin:
		return isWellFormedBegin(m.Begin)
	case *transferpb.Request_Join:
		return isWellFormedBegin(m.Join)
	case *transferpb.Request_Write:
		return len(m.Write.GetRuns())%2 == 0
	case *transferpb.Request_Mark:
		return m.Mark.GetChunk() < tree.MaxChunks
	}
	return true
}

func isWellFormedBegin(r *transferpb.BeginRequest) bool {
	return len(r.GetSourceHash()) == tree.SourceHashSize && r.GetChunks() <= tree.MaxChunks
}

// requireKnown refuses a method, a field or a verb of a later release.
//
// rpc.RequireKnown visits every field by reflection, which in a copy of small files
// would add about a tenth to scoutd's work. So the two requests that have a message
// for each file are checked by hand, to the same effect.
func requireKnown(request *transferpb.Request) error {
	var unknown bool
	switch m := request.GetMethod().(type) {
	case nil:
		return rpc.UnknownMethod("transfer")
	case *transferpb.Request_Read:
		unknown = hasUnknown(m.Read) || slices.ContainsFunc(m.Read.GetWants(), wantHasUnknown)
	case *transferpb.Request_Apply:
		unknown = hasUnknown(m.Apply) || slices.ContainsFunc(m.Apply.GetChanges(), changeHasUnknown)
	default:
		return rpc.RequireKnown(request)
	}
	if unknown || hasUnknown(request) {
		return rpc.ErrUnknownOption
	}
	return nil
}

// hasUnknown looks at a message's own fields, and not into them. The message may be absent.
func hasUnknown[M proto.Message](m M) bool { return len(m.ProtoReflect().GetUnknown()) > 0 }

func wantHasUnknown(w *transferpb.Want) bool { return hasUnknown(w) || hasUnknown(w.GetStamp()) }

func changeHasUnknown(ch *transferpb.Change) bool {
	_, knownVerb := transferpb.Change_Verb_name[int32(ch.GetVerb())]
	e := ch.GetEntry()
	return !knownVerb || hasUnknown(ch) || hasUnknown(e) || hasUnknown(e.GetStamp()) ||
		e.GetError() != nil && hasUnknown(e.GetError()) || slices.ContainsFunc(e.GetXattrs(), hasUnknown)
}
