package ctl

import (
	"context"
	"errors"
	"iter"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// A Job applies a verb to the user's paths, which may lie in several mounts.
type Job struct {
	Verb      controlpb.Verb
	Recursive bool
	// Found gets the answers to STAT, LIST and CHECK_RELEASE. Its error ends the job.
	Found func(path string, a *controlpb.Attributes) error
	// Failed gets each path that could not be dealt with.
	Failed func(path string, err error)

	// Async, Memory and Ahead vary STAGE.
	Async, Memory bool
	Ahead         *controlpb.Ahead
	// RETAIN needs one of these.
	RetainFor   *durationpb.Duration
	RetainUntil *timestamppb.Timestamp
	// Notice gets remarks for people.
	Notice func(string)
	// Progress, if set, is told now and then how far the job has come.
	Progress func(*controlpb.Progress)
	// Cancelled gets the answers to CANCEL.
	Cancelled func(*controlpb.Cancelled)
	// Examined gets the answers to SUM and VERIFY. Its error ends the job.
	Examined func(path string, a *controlpb.Attributes, e *agentpb.Examination) error
	// Algorithm is for SUM. Claims is for VERIFY, and has what a manifest says of each name.
	Algorithm string
	Claims    map[string]*agentpb.Claims
	// Follow has a name that is a symlink stand for its target.
	Follow bool
	// Summary, if set, is added to as the job goes on.
	Summary *Summary
}

// Run goes through the names in order. It sends neighbours in one mount together,
// so that the agent can pack their files.
func (j Job) Run(ctx context.Context, names iter.Seq2[string, error]) error {
	locator, err := newLocator()
	if err != nil {
		return err
	}
	locator.follow = j.Follow
	b := &batch{Job: j}
	if b.Summary == nil {
		b.Summary = &Summary{}
	}
	defer b.disconnect()
	for name, err := range names {
		if err != nil {
			return errors.Join(b.send(ctx), err)
		}
		mount, inVolume, err := locator.locate(name)
		if err != nil {
			b.fail(name, err)
		} else if err := b.add(ctx, mount, name, inVolume); err != nil {
			return err
		}
	}
	return b.send(ctx)
}

// A batch is paths in one mount that have yet to be sent.
type batch struct {
	Job
	mount   fusedev.Info
	conn    *socket.Conn
	dialErr error

	names []string // as the user gave them
	paths []string
	size  int

	// sent counts the files of earlier requests, and current those of this one.
	sent, current admin.Amount
}

func (b *batch) add(ctx context.Context, mount fusedev.Info, name, inVolume string) error {
	moved := mount.Dir != b.mount.Dir
	if moved || len(b.paths) == admin.BatchFiles || b.size >= admin.BatchBytes {
		if err := b.send(ctx); err != nil {
			return err
		}
	}
	if moved {
		b.disconnect()
		b.mount = mount
		b.conn, b.dialErr = socket.Dial(mount)
	}
	if b.dialErr != nil {
		b.fail(name, b.dialErr)
		return nil
	}
	b.names, b.paths, b.size = append(b.names, name), append(b.paths, inVolume), b.size+len(inVolume)+proto.Size(b.Claims[name])
	return nil
}

func (b *batch) fail(name string, err error) {
	b.Summary.Failed.Files++
	b.Failed(name, err)
}

func (b *batch) disconnect() {
	if b.conn != nil {
		b.conn.Close()
	}
}

func (b *batch) send(ctx context.Context) error {
	names, request := b.names, &controlpb.FilesRequest{
		Verb: b.Verb, Recursive: b.Recursive, Paths: b.paths,
		Async: b.Async, Memory: b.Memory, Ahead: b.Ahead, Progress: b.Progress != nil,
		Algorithm: b.Algorithm, Claims: b.claimsByPlace(),
		RetainFor: b.RetainFor, RetainUntil: b.RetainUntil,
	}
	b.names, b.paths, b.size = nil, nil, 0
	if len(names) == 0 {
		return nil
	}
	b.sent, b.current = admin.Amount{Files: b.sent.Files + b.current.Files, Bytes: b.sent.Bytes + b.current.Bytes}, admin.Amount{}
	for answer, err := range rpc.Receive(b.conn.Files(ctx, request)) {
		if err != nil {
			return err
		}
		b.remark(answer)
		for _, f := range answer.Files {
			if err := b.deliver(names, f); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *batch) claimsByPlace() map[uint32]*agentpb.Claims {
	claims := map[uint32]*agentpb.Claims{}
	for i, name := range b.names {
		if b.Claims[name] != nil {
			claims[uint32(i)] = b.Claims[name]
		}
	}
	return claims
}

// remark passes on what an answer says of the request as a whole.
func (b *batch) remark(answer *controlpb.FileBatch) {
	if answer.Notice != "" && b.Notice != nil {
		b.Notice(answer.Notice)
	}
	if answer.Cancelled != nil && b.Cancelled != nil {
		b.Cancelled(answer.Cancelled)
	}
	if answer.Totals != nil {
		b.Summary.merge(answer.Totals)
	}
	if p := answer.Progress; p != nil && b.Progress != nil {
		b.current = admin.Amount{Files: p.Files, Bytes: p.Bytes}
		b.Progress(&controlpb.Progress{
			Files: b.sent.Files + p.Files, Bytes: b.sent.Bytes + p.Bytes,
			DoneFiles: b.sent.Files + p.DoneFiles, DoneBytes: b.sent.Bytes + p.DoneBytes,
		})
	}
}

func (b *batch) deliver(names []string, f *controlpb.File) error {
	if int(f.Index) >= len(names) {
		return errors.New("scoutd answered about a file that was not named")
	}
	name := join(names[f.Index], f.Below)
	if f.Attributes != nil && f.Examination != nil && b.Examined != nil {
		return b.Examined(name, f.Attributes, f.Examination)
	}
	if f.Attributes != nil && b.Found != nil {
		return b.Found(name, f.Attributes)
	}
	b.fail(name, f.Failure)
	return nil
}

// join does not clean the path: "link/.." is not ".".
func join(name, below string) string {
	switch {
	case below == "":
		return name
	case name == ".":
		return below
	}
	return strings.TrimSuffix(name, "/") + "/" + below
}
