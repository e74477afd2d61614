package main

import (
	"context"
	"fmt"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/mkfs"
)

// demoBackend connects package demo to the layers above it.
type demoBackend struct{}

func (demoBackend) CheckSize(size int64) error {
	_, err := volume.Layout{}.Regions(uint64(size/blockdev.BlockSize), 0)
	return err
}

func (demoBackend) CheckConfig(text []byte) error {
	_, err := config.Parse(text)
	return err
}

func (demoBackend) Format(image string, size int64) error {
	_, err := mkfs.Format(image, mkfs.Options{Size: size})
	return err
}

func (demoBackend) Config(ctx context.Context, mount string) ([]byte, error) {
	conn, err := ctl.DialPath(mount)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", mount, err)
	}
	defer conn.Close()
	stored, err := conn.Config(ctx, &emptypb.Empty{})
	if err != nil {
		return nil, err
	}
	return stored.Text, nil
}

func (demoBackend) ApplyConfig(ctx context.Context, mount string, text []byte) (warnings []string, err error) {
	conn, err := ctl.DialPath(mount)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", mount, err)
	}
	defer conn.Close()
	reply, err := conn.Configure(ctx, &controlpb.ConfigText{Text: text})
	if err != nil {
		return nil, err
	}
	return reply.Warnings, nil
}

func (demoBackend) ClearDeadMount(dir string) error { return fusedev.ClearDead(dir) }

func (demoBackend) AbortMount(dir string) error { return fusedev.AbortDir(dir) }
