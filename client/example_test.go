package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"path/filepath"

	"github.com/scout-archive/scout/client"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	image := filepath.Join(dir, "volume.img")
	if err := client.Format(image, client.FormatOptions{Size: 256 << 20}); err != nil {
		log.Fatal(err)
	}
	c, err := client.Join(ctx, image, client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close(ctx)

	f, err := c.Create(ctx, "greeting")
	if err != nil {
		log.Fatal(err)
	}
	_, err = fmt.Fprint(f, "hello")
	if err := errors.Join(err, f.Close(), c.Sync(ctx)); err != nil {
		log.Fatal(err)
	}
	a, err := c.Stat(ctx, "greeting")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(a.Size, "bytes,", a.State)
	// Output: 5 bytes, new
}

// temporaryVolume joins a new volume that holds the file "greeting".
func temporaryVolume(o client.Options) (c *client.Client, remove func()) {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
	image := filepath.Join(dir, "volume.img")
	if err := client.Format(image, client.FormatOptions{Size: 256 << 20}); err != nil {
		log.Fatal(err)
	}
	c = must(client.Join(ctx, image, o))
	must(c.MakeBatch(ctx, ".", []client.NewFile{{Name: "greeting", Mode: 0o644, Data: []byte("hello")}}))
	return c, func() {
		if err := errors.Join(c.Close(ctx), os.RemoveAll(dir)); err != nil {
			log.Fatal(err)
		}
	}
}

func ExampleClient_Changes() {
	ctx := context.Background()
	c, remove := temporaryVolume(client.Options{})
	defer remove()

	var cursor client.Cursor // a real program stores it
	list := func() {
		for more := true; more; {
			page, err := c.Changes(ctx, client.Query{Since: cursor})
			if err != nil {
				log.Fatal(err)
			}
			for _, change := range page.Changes {
				if change.Type.IsRegular() {
					fmt.Println(change.Path, "deleted:", change.Deleted)
				}
			}
			cursor, more = page.Next, page.More
		}
	}
	list()
	if err := c.Remove(ctx, "greeting"); err != nil {
		log.Fatal(err)
	}
	list()
	list() // nothing is new
	// Output:
	// greeting deleted: false
	// greeting deleted: true
}

func ExampleClient_MakeBatch() {
	c, remove := temporaryVolume(client.Options{})
	defer remove()

	_, err := c.MakeBatch(context.Background(), ".", []client.NewFile{
		{Name: "notes", Mode: 0o644, Data: []byte("first")},
		{Name: "greeting", Mode: 0o644},
		{Name: "latest", Mode: fs.ModeSymlink, Target: "notes"},
	})
	if batch, ok := errors.AsType[*client.BatchError](err); ok {
		for i, err := range batch.Errs {
			fmt.Println(i, err)
		}
	} else if err != nil {
		log.Fatal(err)
	}
	// Output:
	// 0 <nil>
	// 1 create greeting: file exists
	// 2 <nil>
}

func ExampleClient_FS() {
	c, remove := temporaryVolume(client.Options{})
	defer remove()

	volume := c.FS(context.Background())
	err := fs.WalkDir(volume, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(volume, path)
		fmt.Printf("%s: %s\n", path, data)
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output: greeting: hello
}

// This agent keeps its one copy in memory. A real one makes it durable first; see examples/diragent.
func ExampleClient_ReleaseOutside() {
	ctx := context.Background()
	var kept []byte
	c, remove := temporaryVolume(client.Options{Stage: func(_ context.Context, r client.StageRequest, p []byte) error {
		fmt.Println("staging", len(p), "bytes")
		copy(p, kept[r.Offset:])
		return nil
	}})
	defer remove()

	a, err := c.Stat(ctx, "greeting")
	if err != nil {
		log.Fatal(err)
	}
	f, err := c.OpenVersion(ctx, a.Ino, a.Version)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	if kept, err = io.ReadAll(f); err != nil {
		log.Fatal(err)
	}
	if err := c.ReleaseOutside(ctx, a.Ino, a.Version); err != nil {
		log.Fatal(err)
	}

	data, err := fs.ReadFile(c.FS(ctx), "greeting")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", data)
	// Output:
	// staging 5 bytes
	// hello
}
