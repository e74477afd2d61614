package config

import (
	"net/url"
	"path"
	"regexp"
	"strings"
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

	Erasure Erasure // set if Type is TypeErasure
	S3      S3      // set if Type is TypeS3
}

// S3 says where an S3 repo is.
type S3 struct {
	Endpoint        string // http or https, and a host
	Bucket          string
	Prefix          string // a folder in the bucket, without outer slashes; may be empty
	Region          string // empty to ask the server
	CredentialsFile string // empty to use the environment
	CAFile          string // empty to trust the host's authorities
}

var (
	commonKeys  = []string{"type", "chunk_size", "pack_below"}
	erasureKeys = []string{"path", "data", "parity", "min_parity", "pods", "caps", "cap_weights", "scatters"}
	s3Keys      = []string{"endpoint", "bucket", "prefix", "region", "credentials_file", "ca_file"}

	bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)
)

func readRepos(all table) []Repo {
	var repos []Repo
	var used folderUse
	for _, t := range all.named() {
		r := readRepo(t)
		if t.refusal.first != nil {
			return nil
		}
		used.claim(t, r)
		repos = append(repos, r)
	}
	return repos
}

func readRepo(t table) Repo {
	r := Repo{Name: t.key, Type: RepoType(strings.ToLower(t.str("type", "")))}
	switch r.Type {
	case TypeErasure:
		t.allow(append(erasureKeys, commonKeys...)...)
		r.Erasure = readErasure(t)
	case TypeS3:
		t.allow(append(s3Keys, commonKeys...)...)
		r.S3 = readS3(t)
	default:
		t.allow(append(append(commonKeys, erasureKeys...), s3Keys...)...)
		t.require("type")
		t.refuse("type", "%q is unknown; %s", r.Type, suggest(string(r.Type), []string{"erasure", "s3"}))
	}
	r.ChunkSize = t.size("chunk_size", 1<<30)
	r.PackBelow = t.size("pack_below", min(8<<20, r.ChunkSize))
	if r.ChunkSize < 64<<10 || r.ChunkSize > 64<<30 {
		t.refuse("chunk_size", "must be from 64K to 64G, not %s", FormatSize(r.ChunkSize))
	}
	if r.PackBelow > r.ChunkSize {
		t.refuse("pack_below", "must not be above chunk_size (%s)", FormatSize(r.ChunkSize))
	}
	return r
}

func readS3(t table) S3 {
	t.require("endpoint", "bucket")
	s := S3{
		Endpoint:        strings.TrimRight(t.str("endpoint", ""), "/"),
		Bucket:          t.str("bucket", ""),
		Prefix:          strings.Trim(path.Clean("/"+t.str("prefix", "")), "/"),
		Region:          t.str("region", ""),
		CredentialsFile: t.str("credentials_file", ""),
		CAFile:          t.str("ca_file", ""),
	}
	// The value is not repeated in the message: it may hold a password.
	u, err := url.Parse(s.Endpoint)
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") ||
		!strings.EqualFold(s.Endpoint, u.Scheme+"://"+u.Host) {
		t.refuse("endpoint", `must be a scheme and a host alone, such as "https://s3.example.org"`)
	}
	if !bucketName.MatchString(s.Bucket) {
		t.refuse("bucket", "%q is not a bucket name; use 3 to 63 lower-case letters, digits, dots and hyphens", s.Bucket)
	}
	for _, key := range []string{"credentials_file", "ca_file"} {
		if file := t.str(key, ""); t.has(key) && !path.IsAbs(file) {
			t.refuse(key, "%q is relative; write it from /, as it is read on every agent's host", file)
		}
	}
	if t.has("ca_file") && err == nil && u.Scheme == "http" {
		t.refuse("ca_file", "has no effect without TLS; give an endpoint that begins with https://")
	}
	return s
}

// folderUse finds folders that are given twice, or one inside another.
type folderUse struct {
	folders map[string]string // folder to its user
	parents map[string]string // folder to the user of something below it
}

func (u *folderUse) claim(t table, r Repo) {
	if u.folders == nil {
		u.folders, u.parents = map[string]string{}, map[string]string{}
	}
	if r.Type == TypeS3 {
		folder := path.Join(strings.ToLower(r.S3.Endpoint), r.S3.Bucket, r.S3.Prefix)
		if other := u.add(folder, "repo "+r.Name); other != "" {
			t.refuse("bucket", "is shared with %s; give each repo a bucket or prefix of its own", other)
		}
		return
	}
	for c := range r.Erasure.Components() {
		folder := c.Folder(r.Erasure.Root())
		if other := u.add(folder, c.String()+" of repo "+r.Name); other != "" {
			t.refuse("path", "makes %s share the folder %q with %s; give each a folder of its own", c, folder, other)
			return
		}
	}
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
