apiVersion: v2
name: queuetune
description: Tunes the admission limits of web apps, proxies and job queues
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.25.0-0"
