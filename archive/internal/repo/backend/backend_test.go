package backend

import (
	"slices"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

func TestTraitsOfEachType(t *testing.T) {
	c, err := config.Parse([]byte(`
		[repo.disks]
		type = "erasure"
		path = "/repo/{block}"
		data = 8
		parity = 3
		[repo.cloud]
		type = "s3"
		endpoint = "http://127.0.0.1"
		bucket = "bucket"`))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]repo.Traits{
		"disks":   {Parity: 3, MinParity: 2},
		"cloud":   {ServerRedundancy: true},
		"removed": {},
	} {
		cfg, _ := c.Repo(name)
		if got := Traits(cfg); got != want {
			t.Errorf("repo %s has %+v; want %+v", name, got, want)
		}
	}
}

func TestFormats(t *testing.T) {
	want := []repo.Format{
		{Name: "erasure piece", Version: 1}, {Name: "erasure mark", Version: 2},
		{Name: "S3 trailer", Version: 1}, {Name: "S3 mark", Version: 2},
	}
	if got := Formats(); !slices.Equal(got, want) {
		t.Fatalf("got %v; want %v", got, want)
	}
}

func TestARepoCannotChangeItsType(t *testing.T) {
	previous := config.Repo{Name: "cold", Type: config.TypeS3}
	next := config.Repo{Name: "cold", Type: config.TypeErasure}
	const want = "repo cold: its type cannot change from s3 to erasure; add a repo with another name"
	for _, err := range []error{Check(t.Context(), next, &previous, repo.Identity{}), Init(t.Context(), next, &previous, repo.Identity{})} {
		if err == nil || err.Error() != want {
			t.Errorf("got %v; want %s", err, want)
		}
	}
}
