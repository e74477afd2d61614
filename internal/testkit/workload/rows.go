package workload

import (
	"fmt"
	"slices"
	"strings"
)

// A Table is a set of rows that are shown together.
type Table int

const (
	// Mounts has plain system calls, for comparison with other file systems.
	Mounts Table = iota
	// Costs has work that coherence makes slower, each row beside its plain case.
	Costs
	// IO500 has IOR and mdtest in that benchmark's shapes. It needs [IO500Programs].
	IO500
)

// A Unit is what a row's figure counts.
type Unit int

const (
	// PerSecond is a rate of files, calls or turns.
	PerSecond Unit = iota
	// MiBPerSecond is a rate of data.
	MiBPerSecond
	// Stale is a number of answers from before a change that had finished.
	Stale
)

// A Row is one measurement.
type Row struct {
	Name string
	Unit Unit
	Work string // in Markdown
}

// A group is rows that share their files, and the steps that measure them.
type group struct {
	name  string
	table Table
	steps []step
	rows  []Row
}

type step func(*scratch) error

// Rows returns the rows of a table that have the given names, or all if there are
// no names. A name may be of another table's row, but must be of some row.
func (t Table) Rows(size Size, names []string) ([]Row, error) {
	var picked []Row
	var known []string
	for _, g := range groups(size) {
		for _, row := range g.rows {
			known = append(known, row.Name)
			if g.table == t && (len(names) == 0 || slices.Contains(names, row.Name)) {
				picked = append(picked, row)
			}
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("no row is named %q; the rows are %s", name, strings.Join(known, ", "))
		}
	}
	return picked, nil
}

// groups returns all groups, in the order in which they run.
func groups(s Size) []group { return slices.Concat(mountGroups(s), costGroups(), io500Groups(s)) }

func mountGroups(s Size) []group {
	cold, dirs := (*scratch).dropCaches, (*scratch).makeWorkerDirs
	return []group{
		{"empty", Mounts, []step{dirs, (*scratch).create, (*scratch).stat, (*scratch).statAsUser, cold, (*scratch).listRemote, (*scratch).unlink}, []Row{
			{"create", PerSecond, grouped(s.Files) + " empty files through A, then fsync of their directories"},
			{"stat", PerSecond, "`lstat` of each through A"},
			{"stat-user", PerSecond, "The same of half of them, by a user who owns no folder on the way"},
			{"list-remote", PerSecond, "Listing and `lstat` of each through B, cold"},
			{"unlink", PerSecond, "Removing them through A"},
		}},
		{"small", Mounts, []step{dirs, (*scratch).writeSmall, cold, (*scratch).readSmall}, []Row{
			{"small-write", PerSecond, grouped(s.smallFiles()) + " files of " + grouped(smallSize) + " bytes through A"},
			{"small-read", PerSecond, "Reading them through B, cold"},
		}},
		{"nodes", Mounts, []step{dirs, (*scratch).createApart, (*scratch).createTogether, (*scratch).handOff}, []Row{
			{"create-2nodes", PerSecond, grouped(s.Files) + " creates through A and B at once, in separate directories"},
			{"create-shared", PerSecond, grouped(s.sharedFiles()) + " creates through A and B at once, in one directory"},
			{"handoff", PerSecond, "A writes a file and B reads it, then the reverse"},
		}},
		{"stream", Mounts, []step{(*scratch).writeStream, cold, (*scratch).readStream}, []Row{
			{"stream-write", MiBPerSecond, grouped(s.MiB) + " MiB in writes of 1 MiB through A, then fsync"},
			{"stream-read", MiBPerSecond, "Reading it through B, cold"},
		}},
		{"onefile", Mounts, []step{(*scratch).writeHalves, (*scratch).writeStrided}, []Row{
			{"shared-halves", MiBPerSecond, "A and B at once each write one half of a file, in writes of 1 MiB, then fsync"},
			{"shared-strided", MiBPerSecond, "A and B at once write alternate records of " + grouped(hardRecord) + " bytes in one file, then fsync"},
		}},
		{"random", Mounts, []step{(*scratch).randomPages}, []Row{
			{"random-write", PerSecond, "Overwriting random pages of 4 KiB in a file of " + grouped(s.randomMiB()) + " MiB through A, then fsync"},
			{"random-read", PerSecond, "Reading random pages of it through B, cold"},
		}},
		{"fsync", Mounts, []step{dirs, (*scratch).writeSynced}, []Row{
			{"fsync", PerSecond, grouped(s.syncedFiles()) + " small files, each synced"},
		}},
		{"stale", Mounts, []step{(*scratch).probe}, []Row{
			{"stale", Stale, "How many probes through B missed a change that A had already finished"},
		}},
		{"follow", Mounts, []step{(*scratch).follow}, []Row{
			{"stale-follow", Stale, "How many reads through B ended short of what A, which keeps appending, had already written"},
		}},
	}
}

func costGroups() []group {
	return []group{
		{"user", Costs, []step{(*scratch).makeWorkerDirs, (*scratch).costOfUser}, []Row{
			{"cost-user", PerSecond, "`lstat` by a user who does not own the mount's root, compared with the same by root"},
		}},
		{"reader", Costs, []step{(*scratch).costOfReader}, []Row{
			{"cost-reader", PerSecond, "Appends of 100 bytes through A while the file is open for reading on B, compared with no reader"},
		}},
		{"mapping", Costs, []step{(*scratch).costOfMapping}, []Row{
			{"cost-mapping", PerSecond, "`pread` of 4 KiB on a read-write descriptor while the file has a writable mapping, compared with no mapping"},
		}},
	}
}

func io500Groups(s Size) []group {
	easy, hard := easyIOR(s), hardIOR(s)
	stonewall := fmt.Sprintf(", for at most %d s", s.stonewall())
	files := grouped(s.mdtestFiles())
	return []group{
		{easy.name, IO500, []step{easy.run}, []Row{
			{"ior-easy-write", MiBPerSecond, "Each rank writes a file of up to " + grouped(easy.mib()) + " MiB in writes of 2 MiB" + stonewall + ", then fsync"},
			{"ior-easy-read", MiBPerSecond, "Each reads and verifies the other's, cold"},
		}},
		{hard.name, IO500, []step{hard.run}, []Row{
			{"ior-hard-write", MiBPerSecond, "The ranks write alternate records of " + grouped(hardRecord) + " bytes in one file, up to " + grouped(hard.mib()) + " MiB each" + stonewall + ", then fsync"},
			{"ior-hard-read", MiBPerSecond, "Each reads and verifies the other's records, cold"},
		}},
		{easyMdtest.name, IO500, []step{easyMdtest.run}, []Row{
			{"mdtest-easy-write", PerSecond, "Each rank creates up to " + files + " empty files in its own directory" + stonewall + ", then sync"},
			{"mdtest-easy-stat", PerSecond, "Each stats the other's, cold"},
			{"mdtest-easy-delete", PerSecond, "Each removes the other's, then sync"},
		}},
		{hardMdtest.name, IO500, []step{hardMdtest.run}, []Row{
			{"mdtest-hard-write", PerSecond, "Each rank creates up to " + files + " files of " + grouped(smallSize) + " bytes, all in one directory" + stonewall + ", then sync"},
			{"mdtest-hard-stat", PerSecond, "Each stats the other's, cold"},
			{"mdtest-hard-read", PerSecond, "Each reads and verifies the other's, cold"},
			{"mdtest-hard-delete", PerSecond, "Each removes the other's, then sync"},
		}},
	}
}
