package config

import (
	"path"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/sys/units"
)

// RepoType is a kind of object store.
type RepoType string

// The values of a repo's type key.
const (
	TypeErasure RepoType = "erasure"
	TypeS3      RepoType = "s3"
)

// Repo is a [repo.NAME] section.
type Repo struct {
	Name      string
	Type      RepoType
	ChunkSize int64 // larger files are cut into objects of this size
	PackBelow int64 // smaller files share objects

	KeyFile  string   // empty if the repo is not encrypted
	LostKeys []string // the ids of keys that a person has given up, in lower case

	Erasure Erasure // set if Type is TypeErasure
	S3      S3      // set if Type is TypeS3
}

// A repoSchema is how the section of one type of repo is read.
type repoSchema struct {
	repoType RepoType
	keys     []string // beside commonKeys

	// read fills in the part of a Repo that belongs to this type.
	read func(t table, r *Repo)
	// reserve records where the repo keeps its objects, and refuses a place that is in use.
	reserve func(used *folderUse, t table, r Repo)
}

// repoSchemas has a row for each type of repo.
var repoSchemas = []repoSchema{
	{
		repoType: TypeErasure,
		keys:     []string{"path", "data", "parity", "min_parity", "pods", "caps", "cap_weights", "scatters"},
		read:     func(t table, r *Repo) { r.Erasure = readErasure(t) },
		reserve:  reserveComponents,
	},
	{
		repoType: TypeS3,
		keys:     []string{"endpoint", "bucket", "prefix", "region", "credentials_file", "ca_file"},
		read:     func(t table, r *Repo) { r.S3 = readS3(t) },
		reserve:  reserveBucket,
	},
}

var commonKeys = []string{"type", "chunk_size", "pack_below", "key_file", "lost_keys"}

func schemaOf(repoType RepoType) (repoSchema, bool) {
	for _, schema := range repoSchemas {
		if schema.repoType == repoType {
			return schema, true
		}
	}
	return repoSchema{}, false
}

func readRepos(all table) []Repo {
	var repos []Repo
	used := &folderUse{folders: map[string]string{}, parents: map[string]string{}}
	for _, t := range all.named() {
		r := readRepo(t)
		if t.refusal.first != nil {
			return nil
		}
		schema, _ := schemaOf(r.Type) // readRepo has refused an unknown type
		schema.reserve(used, t, r)
		repos = append(repos, r)
	}
	return repos
}

func readRepo(t table) Repo {
	r := Repo{Name: t.key, Type: RepoType(strings.ToLower(t.str("type", "")))}
	if schema, known := schemaOf(r.Type); known {
		t.allow(slices.Concat(schema.keys, commonKeys)...)
		schema.read(t, &r)
	} else {
		refuseRepoType(t, r.Type)
	}
	readKeys(t, &r)
	r.ChunkSize = t.size("chunk_size", 1<<30)
	r.PackBelow = t.size("pack_below", min(8<<20, r.ChunkSize))
	if r.ChunkSize < 64<<10 || r.ChunkSize > 64<<30 {
		t.refuse("chunk_size", "must be from 64K to 64G, not %s", units.FormatSize(r.ChunkSize))
	}
	if r.PackBelow > r.ChunkSize {
		t.refuse("pack_below", "must not be above chunk_size (%s)", units.FormatSize(r.ChunkSize))
	}
	return r
}

// refuseRepoType refuses a section whose type is missing or unknown. It looks for
// unknown keys first, since the cause may be that the key "type" is misspelt.
func refuseRepoType(t table, unknown RepoType) {
	keys := slices.Clone(commonKeys)
	var types []string
	for _, schema := range repoSchemas {
		keys = append(keys, schema.keys...)
		types = append(types, string(schema.repoType))
	}
	t.allow(keys...)
	t.require("type")
	t.refuse("type", "%q is unknown; %s", unknown, suggest(string(unknown), types))
}

// folderUse finds folders that are given twice, or one inside another. Two repos in
// one place would each list the other's objects as their own.
type folderUse struct {
	folders map[string]string // folder to its user
	parents map[string]string // folder to the user of something below it
}

// add records a folder, or returns the user that it collides with.
func (u *folderUse) add(folder, user string) string {
	if other, ok := u.parents[folder]; ok {
		return other
	}
	for p := folder; p != "/" && p != "."; p = path.Dir(p) {
		if other, ok := u.folders[p]; ok {
			return other
		}
		u.parents[p] = user
	}
	u.folders[folder] = user
	return ""
}
