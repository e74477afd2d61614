package repo

import (
	"context"

	"github.com/scout-archive/scout/internal/config"
)

// A Driver opens and administers the repos of one configured type. Package
// backend holds the table of drivers, and is how callers reach them.
//
// Every method takes a config.Repo as config.Parse returned it, is safe to repeat
// after a crash, and gives up on a component that hangs. Where a method takes
// previous, that is the repo of the same name in the stored configuration, or nil
// if there is none.
type Driver interface {
	// Traits describes a repo from its configuration alone.
	Traits(cfg config.Repo) Traits

	// Formats lists what the driver stores.
	Formats() []Format

	// Open opens a repo and changes nothing in it. Failed components do not stop
	// it, even all of them, and nor does a newer owner: the calls that they affect
	// fail. A repo of another archive is ErrForeign.
	Open(ctx context.Context, cfg config.Repo, self Identity) (Repo, error)

	// Init prepares a repo for a configuration that is about to be stored. It marks
	// the components that the configuration adds, which must be empty. A component
	// that has lost its mark is left as a failed one, and is not an error.
	//
	// Previous is how Init tells a repo whose disks are all unmounted from a new
	// one, and how objects under an old path stay listed.
	//
	// Init refuses, having changed nothing, a place that is marked for another
	// archive, repo name or block (ErrForeign) or for another owner (ErrNotOwner).
	//
	// It marks a repo that has a key file as encrypted, and fails if it can mark nothing
	// of a repo that had none. It refuses such a mark without a key file (ErrEncrypted).
	Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self Identity) error

	// Check returns the refusal that Init would, and changes nothing. Init may
	// still fail to write.
	Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self Identity) error

	// Preflight tries the requests that the repo will make of its server, if it has
	// one, on a scratch object that it removes again. It refuses a server or keys
	// with which the repo cannot work, and warns of what else is missing. For a repo
	// that is unchanged it only warns, so that an outage does not block other changes.
	Preflight(ctx context.Context, cfg config.Repo, previous *config.Repo) (warnings []string, err error)

	// Owner reads the archive id and the newest owner from the marks, for a caller
	// that has nothing but the configuration. With no mark it is ErrUnmarked.
	Owner(ctx context.Context, cfg config.Repo) (Identity, error)

	// TakeOwnership makes self the owner. Its Epoch must be above the one that Owner
	// gives (take the highest of all repos, plus one), or it is ErrNotOwner. From
	// then on an older owner can neither write nor delete, even through a Repo that
	// it already has open. It works round failed components while any is left.
	TakeOwnership(ctx context.Context, cfg config.Repo, self Identity) error

	// Adopt marks the replacement for a failed component, which an open Repo then
	// uses at once. Block is what the operator typed: a block number; the folder, if
	// that block has failed in several pods or caps; or AllBlocks. The replacement
	// must be empty, or be the old component with only its mark lost. Adopting a
	// healthy component does nothing.
	//
	// Recorded is used only if no mark is left to say how the repo was laid out.
	Adopt(ctx context.Context, cfg config.Repo, self Identity, block string, recorded Placements) error

	// CheckAdopt returns the refusal that Adopt would, or how many components it
	// would mark. It changes nothing.
	CheckAdopt(ctx context.Context, cfg config.Repo, self Identity, block string, recorded Placements) (count int, err error)
}

// AllBlocks, as the block of Adopt, names every failed component.
const AllBlocks = "all"

// Traits is what the rest of the archive may know of how a repo differs from
// others. Code asks for a trait and never tests a repo's type, so that a new driver
// needs no change outside its own package and the tables.
type Traits struct {
	// Parity is how many pieces a new, whole object can lose and still be read.
	Parity int

	// MinParity is the least Margin with which an object is written, or counts as
	// redundant enough for its files to be released.
	MinParity int

	// ServerRedundancy means that redundancy is the job of the repo's server and
	// cannot be seen from here, so that a Margin of 0 is no cause for alarm.
	ServerRedundancy bool
}

// A Format is one kind of stored thing, and the newest version of it that this build reads.
type Format struct {
	Name    string
	Version int
}

// FormatOfMagic describes a format whose version is the digit that ends its magic.
func FormatOfMagic(name, magic string) Format {
	return Format{Name: name, Version: int(magic[len(magic)-1] - '0')}
}
