package config

import (
	"net/url"
	"path"
	"regexp"
	"strings"
)

// S3 says where an S3 repo is.
type S3 struct {
	Endpoint        string // http or https, and a host
	Bucket          string
	Prefix          string // a folder in the bucket, without outer slashes; may be empty
	Region          string // empty to ask the server
	CredentialsFile string // empty to use the environment
	CAFile          string // empty to trust the host's authorities
}

var bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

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

func reserveBucket(used *folderUse, t table, r Repo) {
	folder := path.Join(strings.ToLower(r.S3.Endpoint), r.S3.Bucket, r.S3.Prefix)
	if other := used.add(folder, "repo "+r.Name); other != "" {
		t.refuse("bucket", "is shared with %s; give each repo a bucket or prefix of its own", other)
	}
}
