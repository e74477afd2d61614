package erasure

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/zeebo/blake3"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const (
	markName    = "scout-mark"
	markVersion = 1
	maxMark     = 1 << 20
)

var (
	errNoMark  = fmt.Errorf("%w; mount its disk, or adopt an empty one with scoutctl repo rebuild --replace", repo.ErrUnmarked)
	errBadMark = fmt.Errorf("%w (%s is damaged); mark it again with scoutctl repo rebuild --replace", repo.ErrUnmarked, markName)
)

// mark is the file that makes a folder a component.
type mark struct {
	Version int     `json:"version"`
	Archive repo.ID `json:"archive"`
	Repo    string  `json:"repo"`
	Epoch   uint64  `json:"epoch"`
	Volume  repo.ID `json:"volume"`

	Set   token `json:"set"`
	Pod   int   `json:"pod"`
	Block int   `json:"block"`
	Cap   int   `json:"cap"`

	Generation uint64      `json:"generation"` // raised whenever Sets changes
	Sets       []folderSet `json:"sets"`
}

func (m mark) owner() repo.Identity {
	return repo.Identity{Archive: m.Archive, Volume: m.Volume, Epoch: m.Epoch}
}

func (m mark) component() config.Component {
	return config.Component{Pod: m.Pod, Block: m.Block, Cap: m.Cap}
}

func (r *Repo) markFor(s site, c *catalog) mark {
	return mark{
		Version: markVersion, Archive: r.self.Archive, Repo: r.name, Epoch: r.self.Epoch, Volume: r.self.Volume,
		Set: s.set, Pod: s.at.Pod, Block: s.at.Block, Cap: s.at.Cap, Generation: c.generation, Sets: c.sets,
	}
}

// encode gives a line of JSON, and a line with its checksum.
func (m mark) encode() ([]byte, error) {
	line, err := json.Marshal(m)
	return fmt.Appendf(nil, "%s\n%x\n", line, blake3.Sum256(line)), err
}

func decodeMark(raw []byte) (mark, error) {
	var m mark
	line, sum, _ := bytes.Cut(raw, []byte("\n"))
	if string(sum) != fmt.Sprintf("%x\n", blake3.Sum256(line)) || json.Unmarshal(line, &m) != nil {
		return mark{}, errBadMark
	}
	if m.Version != markVersion {
		return mark{}, repo.FormatError{Found: m.Version, Known: markVersion}
	}
	if slices.ContainsFunc(m.Sets, func(s folderSet) bool { return !s.valid() }) {
		return mark{}, errBadMark
	}
	return m, nil
}

// loadMark takes the results of opening a mark's file.
func loadMark(f *os.File, err error) (mark, error) {
	if errors.Is(err, fs.ErrNotExist) {
		return mark{}, errNoMark
	} else if err != nil {
		return mark{}, err
	}
	defer release(f)
	raw, err := io.ReadAll(io.LimitReader(f, maxMark))
	if err != nil {
		return mark{}, err
	}
	return decodeMark(raw)
}

func (f *folder) loadMark() (mark, error) { return loadMark(os.Open(path.Join(f.path, markName))) }

// matches checks that a mark is the one that belongs at a site. A site whose
// set is not yet known takes any set.
func (m mark) matches(archive [16]byte, s site) error {
	switch {
	case m.Archive != archive:
		return repo.OtherArchive(m.Archive)
	case m.component() != s.at:
		return fmt.Errorf("%w (%s, not %s); check which disk is mounted there", repo.ErrForeign, m.component(), s.at)
	case m.Set != s.set && s.set != (token{}):
		return fmt.Errorf("%w (another path of repo %s); check which disk is mounted there", repo.ErrForeign, m.Repo)
	}
	return nil
}

// enter opens a component for writing. The handle keeps to the file system in
// which the mark was found, whatever is mounted or unmounted later.
func (r *Repo) enter(s site) (*os.Root, error) {
	dir, err := os.OpenRoot(s.path)
	if err != nil {
		return nil, err
	}
	if err := r.admit(dir, s); err != nil {
		release(dir)
		return nil, err
	}
	return dir, nil
}

// admit checks that a folder has its mark, and that no successor has claimed it.
func (r *Repo) admit(dir *os.Root, s site) error {
	m, err := loadMark(dir.Open(markName))
	if err != nil {
		return err
	}
	if err := m.matches(r.self.Archive, s); err != nil {
		return err
	}
	if m.owner().Supersedes(r.self) {
		return repo.NotOwner(m.owner(), r.self)
	}
	return nil
}

// writeMark replaces a mark, or if fresh, makes one where none can be read.
func (r *Repo) writeMark(s site, m mark, fresh bool) error {
	dir, err := os.OpenRoot(s.path)
	if err != nil {
		return err
	}
	defer release(dir)
	lock, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer release(lock)
	// The lock keeps a rival from slipping in between the check and the rename.
	// Where folders cannot be locked, the other marks still show the newer owner.
	_ = unix.Flock(int(lock.Fd()), unix.LOCK_EX)
	if err := r.admit(dir, s); err != nil && (!fresh || !errors.Is(err, repo.ErrUnmarked)) {
		return err
	}
	raw, err := m.encode()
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
