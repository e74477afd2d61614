package admin

import (
	"context"
	"errors"
	"iter"
	"strings"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
)

// A Job applies a verb to the user's paths, which may lie in several mounts.
type Job struct {
	Verb      Verb
	Recursive bool
	// Found gets the answers to STAT, LIST and CHECK_RELEASE. Its error ends the job.
	Found func(path string, a *Attributes) error
	// Failed gets each path that could not be dealt with.
	Failed func(path string, err error)

	// Async, Memory and Ahead vary STAGE.
	Async, Memory bool
	Ahead         *Ahead
	// Notice gets remarks for people.
	Notice func(string)
	// Progress, if set, is told now and then how far the job has come.
	Progress func(*Progress)
	// Cancelled gets the answers to CANCEL.
	Cancelled func(*Cancelled)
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
	b := &batch{Job: j}
	if b.Summary == nil {
		b.Summary = &Summary{}
	}
	defer b.hangUp()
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
	conn    *Conn
	dialErr error

	names []string // as the user gave them
	paths [][]byte
	size  int

	// sent counts the files of earlier requests, and current those of this one.
	sent, current Amount
}

func (b *batch) add(ctx context.Context, mount fusedev.Info, name, inVolume string) error {
	moved := mount.Dir != b.mount.Dir
	if moved || len(b.paths) == batchFiles || b.size >= batchBytes {
		if err := b.send(ctx); err != nil {
			return err
		}
	}
	if moved {
		b.hangUp()
		b.mount = mount
		b.conn, b.dialErr = Dial(mount)
	}
	if b.dialErr != nil {
		b.fail(name, b.dialErr)
		return nil
	}
	b.names, b.paths, b.size = append(b.names, name), append(b.paths, []byte(inVolume)), b.size+len(inVolume)
	return nil
}

func (b *batch) fail(name string, err error) {
	b.Summary.Failed.Files++
	b.Failed(name, err)
}

func (b *batch) hangUp() {
	if b.conn != nil {
		b.conn.Close()
	}
}

func (b *batch) send(ctx context.Context) error {
	names, request := b.names, &FilesRequest{
		Verb: b.Verb, Recursive: b.Recursive, Paths: b.paths,
		Async: b.Async, Memory: b.Memory, Ahead: b.Ahead, Progress: b.Progress != nil,
	}
	b.names, b.paths, b.size = nil, nil, 0
	if len(names) == 0 {
		return nil
	}
	b.sent, b.current = Amount{b.sent.Files + b.current.Files, b.sent.Bytes + b.current.Bytes}, Amount{}
	totalled := false // An older scoutd sends no totals.
	for answer, err := range Receive(b.conn.Files(ctx, request)) {
		if err != nil {
			return err
		}
		b.remark(answer)
		totalled = totalled || answer.Totals != nil
		for _, f := range answer.Files {
			if err := b.deliver(names, f); err != nil {
				return err
			}
		}
	}
	b.Summary.Incomplete = b.Summary.Incomplete || !totalled
	return nil
}

// remark passes on what an answer says of the request as a whole.
func (b *batch) remark(answer *FileBatch) {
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
		b.current = Amount{p.Files, p.Bytes}
		b.Progress(&Progress{
			Files: b.sent.Files + p.Files, Bytes: b.sent.Bytes + p.Bytes,
			DoneFiles: b.sent.Files + p.DoneFiles, DoneBytes: b.sent.Bytes + p.DoneBytes,
		})
	}
}

func (b *batch) deliver(names []string, f *File) error {
	if int(f.Index) >= len(names) {
		return errors.New("scoutd answered about a file that was not named")
	}
	name := join(names[f.Index], string(f.Below))
	if f.Attributes != nil && b.Found != nil {
		return b.Found(name, f.Attributes)
	}
	b.fail(name, errors.New(string(f.Error)))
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
