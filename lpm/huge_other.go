//go:build !linux

package lpm

func adviseHuge([]page) {}
