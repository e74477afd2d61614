package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// A markStore reads and writes the marks of one repo on behalf of one identity. The
// marks say where the components are, and whether that identity may change them.
type markStore struct {
	name    string
	layout  config.Erasure
	self    repo.Identity
	folders *folderTable
	// encrypted says whether the configuration has a key file.
	encrypted bool

	topology atomic.Pointer[topology] // from the last discovery that found a mark
}

func newMarkStore(cfg config.Repo, self repo.Identity, folders *folderTable) *markStore {
	return &markStore{name: cfg.Name, layout: cfg.Erasure, self: self, folders: folders, encrypted: cfg.IsEncrypted()}
}

func (st *markStore) readMarks(ctx context.Context, components []component) markResults {
	return inParallel(components, func(comp component) markResult { return st.readMark(ctx, comp) })
}

func (st *markStore) readMark(ctx context.Context, comp component) markResult {
	m, err := call(ctx, comp.folder, st.folders.limits.read, comp.loadMark)
	if err == nil {
		err = m.matches(st.self.Archive, comp)
	}
	return markResult{component: comp, mark: m, err: err}
}

// refuseForeign keeps out of folders that belong to something else. Two repos
// in one folder would each collect the other's objects as garbage.
func (st *markStore) refuseForeign(marks markResults) error {
	for _, m := range marks {
		if errors.Is(m.err, repo.ErrForeign) {
			return m.failure()
		}
		if m.err == nil && m.mark.Repo != st.name {
			return fmt.Errorf("%s: %w (repo %s); use that name, or choose another folder", m.path, repo.ErrForeign, m.mark.Repo)
		}
	}
	return nil
}

// openForWrite opens a component for writing. Every write goes through the handle in
// which the mark was found. If it went by path, a disk that was unmounted after the
// check would leave an empty mount point, and pieces would land on the file system
// below it, where the next mount would hide them.
func (st *markStore) openForWrite(comp component) (*os.Root, error) {
	dir, err := os.OpenRoot(comp.path)
	if err != nil {
		return nil, err
	}
	if err := st.checkWritable(dir, comp); err != nil {
		closeQuietly(dir)
		return nil, err
	}
	return dir, nil
}

// checkWritable checks that a folder has its mark, and that no newer owner has taken
// it over.
func (st *markStore) checkWritable(dir *os.Root, comp component) error {
	m, err := loadMark(dir.Open(markName))
	if err != nil {
		return err
	}
	if err := m.matches(st.self.Archive, comp); err != nil {
		return err
	}
	if m.Owner().Supersedes(st.self) {
		return repo.NotOwner(m.Owner(), st.self)
	}
	return nil
}

func (st *markStore) markFor(comp component, topo *topology) mark {
	return mark{
		Mark: repo.NewMark(st.name, st.self, st.encrypted),
		Set:  comp.set, Pod: comp.at.Pod, Block: comp.at.Block, Cap: comp.at.Cap, Generation: topo.generation, Sets: topo.sets,
	}
}

// createComponent makes a component's folder and its mark. It returns what it created,
// parents first, even after an error.
func (st *markStore) createComponent(comp component, topo *topology) (made []string, err error) {
	made, err = makeFolders(comp.path)
	if err != nil {
		return made, err
	}
	if err := st.writeMark(comp, st.markFor(comp, topo), true); err != nil {
		return made, err
	}
	return append(made, filepath.Join(comp.path, markName)), nil
}

func (st *markStore) rewriteMarks(ctx context.Context, topo *topology, marks markResults) []error {
	return inParallel(marks, func(m markResult) error {
		err := m.do(ctx, st.folders.limits.write, func() error { return st.writeMark(m.component, st.markFor(m.component, topo), false) })
		if err != nil && !errors.Is(err, repo.ErrNotOwner) {
			return m.unavailable(err)
		}
		return err
	})
}

// writeMark replaces a mark, or if fresh, makes one where none can be read.
func (st *markStore) writeMark(comp component, m mark, fresh bool) error {
	dir, err := os.OpenRoot(comp.path)
	if err != nil {
		return err
	}
	defer closeQuietly(dir)
	lock, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer closeQuietly(lock)
	// The lock keeps another volume from writing its mark between the check and the
	// rename, where this one would overwrite it. Where folders cannot be locked, the
	// other marks still show the newer owner.
	_ = unix.Flock(int(lock.Fd()), unix.LOCK_EX)
	if err := st.checkWritable(dir, comp); err != nil && (!fresh || !errors.Is(err, repo.ErrUnmarked)) {
		return err
	}
	raw, err := repo.EncodeMark(m)
	if err != nil {
		return err
	}
	temp := markName + "." + newToken().String() + ".tmp"
	if err := replaceFile(dir, temp, markName, raw); err != nil {
		_ = dir.Remove(temp) // it is ignored if it stays
		return err
	}
	return lock.Sync()
}

func replaceFile(dir *os.Root, temp, name string, contents []byte) error {
	f, err := dir.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	_, err = f.Write(contents)
	if err := cmp.Or(err, syncClose(f, nil)); err != nil {
		return err
	}
	return dir.Rename(temp, name)
}
