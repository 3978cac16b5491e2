---
- name: Wait until the daemon is healthy
  ansible.builtin.uri:
    url: http://{{ beaver_host_metrics | regex_replace('^0\.0\.0\.0:', '127.0.0.1:') }}/healthz
    use_proxy: false
  register: beaver_host_health
  until: beaver_host_health.status == 200
  retries: 60
  delay: 1
  when: not ansible_check_mode and beaver_host_metrics not in ['off', false]
