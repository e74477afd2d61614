//go:build outside

package tests

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// A realBucket is a new bucket on the server that these variables describe:
//
//	SCOUT_S3_ENDPOINT          as in the configuration
//	SCOUT_S3_CREDENTIALS_FILE  NAME=VALUE lines, with keys that may make buckets
//	SCOUT_S3_REGION            optional
//	SCOUT_S3_CA_FILE           optional
//	SCOUT_S3_VERSIONING        "off" for a server that has none
type realBucket struct {
	site    *repoSite
	client  *minio.Core
	name    string
	section string // configures it as the repo "offsite"
}

func (s *repoSite) newRealBucket(versioned bool) *realBucket {
	endpoint, keysFile := os.Getenv("SCOUT_S3_ENDPOINT"), os.Getenv("SCOUT_S3_CREDENTIALS_FILE")
	if endpoint == "" || keysFile == "" {
		s.t.Fatal("set SCOUT_S3_ENDPOINT and SCOUT_S3_CREDENTIALS_FILE, or run make test-outside with neither")
	}
	region, caFile := os.Getenv("SCOUT_S3_REGION"), os.Getenv("SCOUT_S3_CA_FILE")
	b := &realBucket{site: s, name: "scout-test-" + strings.ToLower(rand.Text())}
	b.section = fmt.Sprintf("[repo.offsite]\ntype = \"s3\"\nendpoint = %q\nbucket = %q\nprefix = \"some/where\"\nregion = %q\ncredentials_file = %q\n",
		endpoint, b.name, region, keysFile)
	b.section += "pack_below = \"1M\"\nchunk_size = \"20M\"\n"

	scheme, host, _ := strings.Cut(endpoint, "://")
	transport, err := minio.DefaultTransport(scheme == "https")
	s.must(err)
	if caFile != "" {
		b.section += fmt.Sprintf("ca_file = %q\n", caFile)
		authorities, err := os.ReadFile(caFile)
		s.must(err)
		s.require(scheme == "https", "a ca_file without https")
		transport.TLSClientConfig.RootCAs = x509.NewCertPool()
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(authorities)
	}
	keys := strings.Split(s.sh(`. "$1"; printf '%s\n' "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY" "${AWS_SESSION_TOKEN:-}"`, keysFile), "\n")
	b.client, err = minio.NewCore(host, &minio.Options{
		Creds: credentials.NewStaticV4(keys[0], keys[1], keys[2]), Secure: scheme == "https", Region: region, Transport: transport,
	})
	s.must(err)

	s.must(b.client.MakeBucket(s.t.Context(), b.name, minio.MakeBucketOptions{Region: region}))
	s.t.Cleanup(b.remove)
	if versioned {
		s.must(b.client.EnableVersioning(s.t.Context(), b.name))
	}
	return b
}

// contents lists all that the server holds, with old versions and delete markers if it can have them.
func (b *realBucket) contents() (all []minio.ObjectInfo) {
	options := minio.ListObjectsOptions{Recursive: true, WithVersions: serverHasVersions()}
	for info := range b.client.ListObjectsIter(context.Background(), b.name, options) {
		b.site.must(info.Err)
		all = append(all, info)
	}
	return all
}

func serverHasVersions() bool { return os.Getenv("SCOUT_S3_VERSIONING") != "off" }

// leftover is the key of an upload such as an agent leaves if it crashes.
const leftover = "some/where/objects/00000000000000000000000000000000.0000000000000000"

// uploads asks for the leftover by name too, since some servers list uploads in no other way.
func (b *realBucket) uploads() (all []minio.ObjectMultipartInfo) {
	for _, prefix := range []string{"some/", leftover} {
		page, err := b.client.ListMultipartUploads(context.Background(), b.name, prefix, "", "", "", 1000)
		b.site.must(err)
		all = append(all, page.Uploads...)
	}
	return slices.CompactFunc(all, func(a, b minio.ObjectMultipartInfo) bool { return a.UploadID == b.UploadID })
}

// wantUsed requires the bucket to hold little more than some data, and no litter.
func (b *realBucket) wantUsed(data int64) {
	b.site.t.Helper()
	var used int64
	for _, info := range b.contents() {
		used += info.Size
		expected := strings.HasSuffix(info.Key, "/scout-mark") || strings.Contains(info.Key, "/objects/")
		if info.IsDeleteMarker || !expected {
			b.site.t.Errorf("the bucket holds %s (a delete marker: %v)", info.Key, info.IsDeleteMarker)
		}
	}
	if uploads := b.uploads(); used < data || used > data+256<<10 || len(uploads) > 0 {
		b.site.t.Fatalf("the bucket holds %d bytes and %d uploads; want about %d and none", used, len(uploads), data)
	}
	b.site.t.Logf("the server holds %d bytes for %d of data", used, data)
}

func (b *realBucket) remove() {
	ctx := context.Background()
	for _, u := range b.uploads() {
		b.site.must(b.client.AbortMultipartUpload(ctx, b.name, u.Key, u.UploadID))
	}
	for _, info := range b.contents() {
		b.site.must(b.client.RemoveObject(ctx, b.name, info.Key, minio.RemoveObjectOptions{VersionID: info.VersionID}))
	}
	b.site.must(b.client.RemoveBucket(ctx, b.name))
}

func TestRealS3WithoutVersioning(t *testing.T) { liveOnRealS3(t, false) }

func TestRealS3WithVersioning(t *testing.T) {
	if !serverHasVersions() {
		t.Skip("SCOUT_S3_VERSIONING is off")
	}
	liveOnRealS3(t, true)
}

func (s *repoSite) dataBytes() (total int64) {
	for _, contents := range s.files {
		total += int64(len(contents))
	}
	return total
}

// removeFile takes a file out of the volume, and collects its objects.
func (s *repoSite) removeFile(name string) {
	s.t.Helper()
	s.must(os.Remove(s.a.path(name)))
	delete(s.files, name)
	s.ctl("repo", "gc", s.a.dir)
}

func liveOnRealS3(t *testing.T, versioned bool) {
	t.Parallel()
	c := newCluster(t, clusterOptions{timeout: 10 * time.Minute})
	s := &repoSite{cluster: c, a: c.mount("a", "--memory", "0"), files: map[string]string{}}
	b := s.newRealBucket(versioned)

	s.must(os.WriteFile(s.path("scout.toml"), []byte(b.section+"[trash]\nkeep = \"0s\"\n"+onRequest), 0o644))
	apply := s.tryCtl("config", "apply", "a", "scout.toml")
	s.require(apply.code == 0, apply)
	t.Logf("config apply said: %s", cmp.Or(apply.stderr, "nothing"))
	b.wantUsed(0)

	s.agent = s.newNode("agent", nodeOptions{agent: true}).start()
	for i := range 20 {
		s.add(fmt.Sprint("small", i), i*5000)
	}
	s.add("chunks", 30<<20)
	s.add("parts", 18<<20)
	s.add("single", 3<<20)
	s.ctl("archive", "-r", "a")
	b.wantUsed(s.dataBytes())
	s.verifyFromRepos()
	s.upkeep(0, "scrub")

	// Either gc removes an unfinished upload, or config apply has warned that it cannot.
	if !strings.Contains(apply.stderr, "gc cannot remove those that a crash leaves") {
		_, err := b.client.NewMultipartUpload(t.Context(), b.name, leftover, minio.PutObjectOptions{})
		s.must(err)
	}
	s.removeFile("chunks")
	b.wantUsed(s.dataBytes())

	// The old volume lives on through the recovery, and must find that it has lost the repo.
	s.ctl("mkfs", "new.img", "--size", "512M")
	s.ctl("recover", "new.img", "--config", "scout.toml")
	s.a.write("late", "x")
	s.refused(s.tryCtl("archive", "a/late"), 1, "does not own")
	s.stopAll()
	s.check()

	s.image = s.path("new.img")
	s.a = s.mount("b", "--memory", "0")
	s.agent = s.newNode("heir", nodeOptions{agent: true}).start()
	s.wantStates("b/parts", "offline")
	s.verify()
	s.add("new", 9<<20)
	s.ctl("archive", "b/new")
	s.ctl("release", "b/new")
	s.removeFile("parts")
	b.wantUsed(s.dataBytes())
	s.verify()
	s.ctl("repo", "scrub", "b")
	s.stopAll()
}
