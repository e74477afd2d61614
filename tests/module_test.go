//go:build packages

package tests

import (
	"path/filepath"
	"testing"
)

const lister = `package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/scout-archive/scout/client"
)

func main() {
	ctx := context.Background()
	c, err := client.Join(ctx, os.Args[1], client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close(ctx)
	page, err := c.Changes(ctx, client.Query{Data: true})
	if err != nil {
		log.Fatal(err)
	}
	for _, change := range page.Changes {
		fmt.Println(change.Path)
	}
}
`

func TestPackageClientServesAnotherModule(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{onImage: true, timeout: 10 * patience})
	scout, err := filepath.Abs("..")
	c.must(err)
	// Scout's own requirements stand in for go mod tidy, which needs the network.
	c.sh(`mkdir module; cd module; printf %s "$2" > main.go; cp "$1"/go.{mod,sum} .
		go mod edit -module example.org/lister -require github.com/scout-archive/scout@v0.0.0 -replace "github.com/scout-archive/scout=$1"`, scout, lister)
	program := c.build("lister", c.path("module"), "GOPROXY=off")
	c.mount("a")
	c.sh(`mkdir a/dir; echo 1 > a/first; echo 2 > a/dir/second`)
	if got := c.output(command{args: []string{program, c.image}}); got != "first\ndir/second\n" {
		t.Errorf("it lists %q", got)
	}
}
