package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Options say how to restore.
type Options struct {
	// To, if set, is the path from the root that becomes the tree. Otherwise the tree is restored where it is.
	To string
	// OnlyMissing changes nothing that exists. Without it, To must not exist.
	OnlyMissing bool
	// DryRun changes nothing, and reports what would be done.
	DryRun bool
	// Report is told what becomes of each name. Its error ends the restore.
	Report func(Outcome) error
}

// An Action is what a restore does about one name.
type Action uint8

// The actions.
const (
	Left     Action = iota // it is as it was, or with OnlyMissing, it has the same contents
	Occupied               // with OnlyMissing, something else has the name
	Created                // it was missing
	Replaced               // something else had the name
	Updated                // only its attributes differed
	Removed                // it was not there at the moment; a directory is reported once for all that it holds
	SetAside               // it was replaced or removed, but could not be deleted; Below is its new path from the root
	Uncopied               // its contents of the moment cannot be had, so the name is left as it is
	Failed
)

// An Outcome is what has become of one name.
type Outcome struct {
	// Below is its path from the top of the tree. It is spelt only with an Err, or for a change in a dry run.
	Below  string
	Action Action
	Type   format.FileType
	// Size is that of a regular file.
	Size uint64
	// Err is the cause of the last three actions.
	Err error
	// Occupant is the mtime of what has the name of a file that is Uncopied, or zero; Mtime is that file's own.
	Occupant, Mtime time.Time
}

// The causes of Uncopied.
var (
	ErrNeverCopied  = errors.New("its contents of that moment were never archived; see scoutctl history for others")
	ErrNotYetCopied = errors.New("the file still has its contents of that moment, but they have no copy; run scoutctl archive on it, where it is now, and restore again")
	ErrCopyGone     = errors.New("the copy of its contents of that moment has expired or been lost; see scoutctl history for others")
	ErrOnlyOutside  = errors.New("only an outside agent had its contents of that moment")
)

func (r *run) whyUncopied(n *history.Node) error {
	switch {
	case n.Contents.Kind == history.CopyGone:
		return ErrCopyGone
	case n.Contents.Kind == history.OnlyOutside:
		return ErrOnlyOutside
	case n.Unchanged(r.Moment.Seq):
		return ErrNotYetCopied
	}
	return ErrNeverCopied
}

// A run is one restore. The errors that its methods return end it; a failure of one name goes to Report.
type run struct {
	Options
	*Tree
	ctx context.Context

	// names leads from the top to the name that is being restored.
	names []string
	// top is where the tree goes, at the path topPath. topDir is the directory that it is, if it is one.
	top     inode.Place
	topPath string
	topDir  format.Ino
	// toNamespace is the one that holds the top.
	toNamespace *format.Namespace
	// made has the inode that stands for each old one with several names, and taken has those inodes.
	made  map[format.Ino]format.Ino
	taken map[format.Ino]bool
	// inside remembers of directories whether they lie in the tree, and formerlyInside whether they did at the moment.
	inside, formerlyInside map[format.Ino]bool
	aside                  aside
}

// A slot is a name that is being restored.
type slot struct {
	// Place has no Dir if, in a dry run, the directory is yet to be made.
	inode.Place
	// fresh is set if the run has made the directory, so that the name is free.
	fresh bool
	// namespace is the one that held the directory at the moment, if any.
	namespace *format.Namespace
}

// Restore makes the present match the tree, and makes that durable.
func (t *Tree) Restore(ctx context.Context, o Options) error {
	r := &run{Options: o, Tree: t, ctx: ctx, made: map[format.Ino]format.Ino{}, taken: map[format.Ino]bool{}}
	r.inside, r.formerlyInside = map[format.Ino]bool{}, map[format.Ino]bool{}
	at, err := r.prepareTop()
	if err == nil {
		r.planAside()
		err = r.restore(at, history.Entry{Name: at.Name, Node: t.top()})
	}
	if err == nil {
		err = r.clearAside()
	}
	if o.DryRun {
		return err
	}
	return cmp.Or(err, t.store.Node.Commits.Sync(ctx))
}

func (r *run) inPlace() bool { return r.To == "" }

// prepareTop makes the directories above the top that are missing. In place they are as they were.
func (r *run) prepareTop() (at slot, err error) {
	r.topPath = cmp.Or(r.To, r.path)
	names := splitPath(r.topPath)
	r.toNamespace = r.namespaceOfPath(r.topPath)
	at = slot{Place: inode.Place{Dir: format.RootIno}, namespace: r.namespace}
	for i, name := range names {
		at.Name = name
		if i == len(names)-1 {
			break
		}
		var was *history.Node
		if distance := len(names) - 1 - i; r.inPlace() && distance < len(r.way) {
			was = r.way[len(r.way)-1-distance]
		}
		at.Dir, at.fresh, err = r.ancestor(at, was)
		if err != nil {
			return at, fmt.Errorf("%s: %w", path.Join(names[:i+1]...), err)
		}
	}
	r.top = at.Place
	if r.inPlace() || r.OnlyMissing {
		return at, nil
	}
	occupant, err := r.occupant(at)
	if err == nil && occupant != nil {
		err = fmt.Errorf("--to must name something that does not exist: %w", syscall.EEXIST)
	}
	return at, err
}

// ancestor returns the directory in a slot above the top, and whether it had to be made. It may have no past.
func (r *run) ancestor(at slot, was *history.Node) (dir format.Ino, made bool, err error) {
	occupant, err := r.occupant(at)
	switch {
	case err != nil:
		return 0, false, err
	case occupant != nil && occupant.Type() != format.Directory:
		return 0, false, syscall.ENOTDIR
	case occupant != nil:
		return occupant.Ino, false, nil
	case r.DryRun:
		return 0, true, nil
	case was != nil:
		dir, err = r.makeDirectory(at, was)
		return dir, true, err
	}
	a, err := r.session.Make(r.ctx, at.Dir, at.Name, fs.Spec{Mode: syscall.S_IFDIR | 0o700})
	return a.Ino, true, err
}

// occupant returns what has a slot's name now, or nil.
func (r *run) occupant(at slot) (*inode.Attr, error) {
	if at.fresh {
		return nil, nil
	}
	var a inode.Attr
	var err error
	if at.Name == "" {
		a, err = r.session.Stat(r.ctx, format.RootIno)
	} else {
		a, err = r.session.Lookup(r.ctx, at.Dir, at.Name)
	}
	if errors.Is(err, syscall.ENOENT) {
		return nil, nil
	}
	return &a, err
}

// restore deals with one name of the moment, and with all below it.
func (r *run) restore(at slot, e history.Entry) error {
	if e.Err != nil {
		return r.report(Outcome{Action: Failed, Err: e.Err})
	}
	occupant, err := r.occupant(at)
	if err != nil {
		return r.conclude(e.Node, Failed, err)
	}
	at.namespace = r.namespaceOf(e.Node, at.namespace)
	// What has only been renamed is not missing.
	if r.OnlyMissing && r.inPlace() && e.Renamed && e.Now != nil {
		return nil
	}
	if e.Type() == format.Directory {
		return r.restoreDirectory(at, e.Node, occupant)
	}
	action, err := r.restoreFile(at, e.Node, occupant)
	if action == Uncopied && occupant != nil {
		return r.report(Outcome{Action: action, Type: e.Type(), Size: e.Size, Err: err, Occupant: occupant.Mtime, Mtime: e.Mtime})
	}
	return r.conclude(e.Node, action, err)
}

// conclude reports an action, or its failure.
func (r *run) conclude(n *history.Node, action Action, err error) error {
	o := Outcome{Action: action, Type: n.Type(), Err: err}
	if err != nil && action != Uncopied {
		o.Action = Failed
	}
	if o.Type == format.Regular {
		o.Size = n.Size
	}
	return r.report(o)
}

// report ends the run on an error that every other name would meet too.
func (r *run) report(o Outcome) error {
	if err := cmp.Or(r.ctx.Err(), context.Cause(r.store.Node.Context())); err != nil {
		return err
	}
	if errors.Is(o.Err, history.ErrOutOfReach) || errors.Is(o.Err, history.ErrNoSnapshot) {
		return o.Err
	}
	// Most names need no path, and spelling them all would take the square of a tree's depth.
	if o.Action != SetAside && (o.Err != nil || r.DryRun && o.Action != Left) {
		o.Below = strings.Join(r.names, "/")
	}
	return r.Report(o)
}

// descend runs fn for a name in the directory that is being restored.
func (r *run) descend(name string, fn func() error) error {
	r.names = append(r.names, name)
	err := fn()
	r.names = r.names[:len(r.names)-1]
	r.aside.leave(len(r.names))
	return err
}

func splitPath(name string) []string { return slices.Collect(inode.PathNames(path.Clean("/" + name))) }
