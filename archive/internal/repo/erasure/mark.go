package erasure

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const (
	markName = repo.MarkName
	maxMark  = 1 << 20
)

var (
	errNoMark  = fmt.Errorf("%w; mount its disk, or adopt an empty one with scoutctl repo rebuild --replace", repo.ErrUnmarked)
	errBadMark = fmt.Errorf("%w (%s is damaged); mark it again with scoutctl repo rebuild --replace", repo.ErrUnmarked, markName)
)

// mark is the file that makes a folder a component.
type mark struct {
	repo.Mark

	Set   token `json:"set"`
	Pod   int   `json:"pod"`
	Block int   `json:"block"`
	Cap   int   `json:"cap"`

	Generation uint64      `json:"generation"` // raised whenever Sets changes
	Sets       []folderSet `json:"sets"`
}

func (m mark) position() config.Component {
	return config.Component{Pod: m.Pod, Block: m.Block, Cap: m.Cap}
}

func decodeMark(raw []byte) (mark, error) {
	m, err := repo.DecodeMark[mark](raw, errBadMark)
	if err != nil {
		return mark{}, err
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
	defer closeQuietly(f)
	raw, err := io.ReadAll(io.LimitReader(f, maxMark))
	if err != nil {
		return mark{}, err
	}
	return decodeMark(raw)
}

func (f *folder) loadMark() (mark, error) { return loadMark(os.Open(path.Join(f.path, markName))) }

// matches checks that a mark is the one that belongs at a component. A component whose
// set is not yet known takes any set.
func (m mark) matches(archive [16]byte, comp component) error {
	switch {
	case m.Archive != archive:
		return repo.OtherArchive(m.Archive)
	case m.position() != comp.at:
		return fmt.Errorf("%w (%s, not %s); check which disk is mounted there", repo.ErrForeign, m.position(), comp.at)
	case m.Set != comp.set && comp.set != (token{}):
		return fmt.Errorf("%w (another path of repo %s); check which disk is mounted there", repo.ErrForeign, m.Repo)
	}
	return nil
}
